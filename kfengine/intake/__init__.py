"""The one way in. Events of any form become a `Batch`, which `advance` takes into the filters' windows.

The rules of admission are compiled, in `kernels/intake/admission.py`. This folder may import `state` and
`spec`.
"""
