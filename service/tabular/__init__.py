"""Files of readings: from their bytes, however they were saved, to a filtered table and a plot."""
