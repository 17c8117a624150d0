"""Templates, and events for many sessions at once."""

from typing import Any

import orjson
from fastapi import APIRouter, Request, Response

from kfengine.answers import error_of
from kfengine.blueprint import Blueprint
from kfengine.results import CovarianceForm

from ..errors import DamagedError, UnknownTemplateError
from ..sessions.catalog import TEMPLATES
from ..wire import check_batch
from .documents import described
from .http import Limit, read_body, reply, service_of
from .problems import problem
from .rest import answer

router = APIRouter(prefix="/v1", tags=["fleets"])


@router.post("/events", **described("fleet", {200: "results"}, 404, 413, 422))
async def send_fleet_events(
    request: Request, template: str | None = None, covariance: CovarianceForm = "full"
) -> Response:
    """Events that each name their `session`. With a `template`, an unknown session is created from it."""
    body, service = await read_body(request), service_of(request)
    check_batch(events := body if isinstance(body, list) else [body], service.settings.max_batch)
    if template is not None:
        await service.catalog.template(template)
    results = await service.writer.route(events, covariance, template)
    if all(map(error_of, results)):
        for error in map(error_of, results):
            if error["code"] == "unavailable":
                return problem(error)
            # Here the session is part of the event, and not what the path names.
            if error["code"] == "unknown_session" and not isinstance(body, list):
                return problem(error, 422)
    return answer(body, results)


def _template(name: str, blueprint: Blueprint) -> dict[str, Any]:
    return {"name": name, "spec": orjson.Fragment(blueprint.text), "states": blueprint.system.states}


@router.put("/templates/{name}", **described("spec", {201: "template", 200: "template"}, 404, 413, 422))
async def put_template(request: Request, name: str) -> Response:
    """Name a spec, or replace one. Sessions that exist keep theirs."""
    blueprint, new = await service_of(request).catalog.put_template(name, await read_body(request))
    return reply(_template(name, blueprint), 201 if new else 200)


@router.get("/templates", **described(None, {200: "templates"}, 422))
async def list_templates(
    request: Request, prefix: str = "", cursor: str = "", limit: Limit = 100
) -> Response:
    catalog, items = service_of(request).catalog, []
    names, following = await catalog.names(TEMPLATES, prefix, cursor, limit)
    for name in names:
        try:
            items.append(_template(name, await catalog.template(name)))
        except DamagedError as error:
            items.append({"name": name, "error": error.to_json()})
        except UnknownTemplateError:
            continue
    return reply({"items": items, "next": following})


@router.get("/templates/{name}", **described(None, {200: "template"}, 404))
async def read_template(request: Request, name: str) -> Response:
    return reply(_template(name, await service_of(request).catalog.template(name)))


@router.delete("/templates/{name}", **described(None, {204: ""}, 404))
async def delete_template(request: Request, name: str) -> Response:
    await service_of(request).catalog.delete_template(name)
    return Response(status_code=204)
