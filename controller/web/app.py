"""The routes."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from pydantic import ValidationError

from controller.control import Refused, SiteView
from controller.control.view import VehicleView
from controller.errors import InputError
from controller.site.messages import Event, Offer
from controller.site.settings import Settings
from controller.web import chargers, report
from controller.web.backend import Backend
from controller.web.guard import Guard
from controller.web.models import Change, Problem, SessionDetail, Site

_STATIC = Path(__file__).parent / "static"
# The guard checks the token. This only describes it.
_TOKEN = HTTPBearer(auto_error=False, description="`http.token`, where it is set.")


class _Csv(Response):
    media_type = "text/csv"


def create_app(settings: Settings, backend: Backend) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(
        title="flexdepot",
        version=version("flexdepot"),
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(GZipMiddleware, compresslevel=1)
    app.add_middleware(Guard, http=settings.http)
    problems: dict[int | str, dict[str, Any]] = {"default": {"model": Problem}}
    app.include_router(_api(settings, backend), prefix="/api/v1", responses=problems)
    operations = chargers.router(backend)
    app.include_router(
        operations, prefix="/api/v1", responses=problems, dependencies=[Depends(_TOKEN)]
    )
    app.include_router(_monitoring(backend))
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return JSONResponse({"detail": _explain(error.errors())}, 422)

    return app


def _api(settings: Settings, backend: Backend) -> APIRouter:
    router = APIRouter()

    def placed(moment: datetime) -> datetime:
        return moment.replace(tzinfo=moment.tzinfo or settings.site.zone)

    @router.get("/site")
    def get_site() -> Site:
        """All that the page shows."""
        return report.site(backend.view(), settings, backend.readiness())

    # The ids are in the query, since a session's may hold slashes and dots.
    @router.get("/session")
    def get_session(evse_id: str, session_id: str) -> SessionDetail:
        """One open session, with its part of the plan."""
        view = backend.view()
        return report.session_detail(view, _find(view, evse_id, session_id))

    @router.patch("/session", status_code=204, dependencies=[Depends(_TOKEN)])
    def change_session(evse_id: str, session_id: str, change: Change) -> None:
        """Change an open session. A new plan follows."""
        view = backend.view()
        _find(view, evse_id, session_id)
        departure = change.departure and placed(change.departure)
        if departure and departure.timestamp() <= view.now_s:
            raise HTTPException(422, "departure: is in the past")
        fields = dict(change) | {"departure": departure}
        try:
            backend.submit(Event(type="update", evse_id=evse_id, session_id=session_id, **fields))
        except ValidationError as error:
            raise HTTPException(422, _explain(error.errors())) from None
        except Refused as error:
            raise HTTPException(422, str(error)) from None
        except TimeoutError:
            raise HTTPException(503, "the controller is busy, and nothing was changed") from None

    @router.get("/offer")
    def get_offer() -> Offer:
        """The flexibility on offer, as on the MQTT topic `offer`."""
        if offer := backend.view().offer:
            return offer
        raise HTTPException(404, "there is no offer now")

    @router.get("/offer.csv", response_class=_Csv)
    def get_offer_csv() -> Response:
        """The offer, with a row for each battery and period."""
        return _download("offer.csv", get_offer().as_csv())

    @router.get("/history.csv", response_class=_Csv)
    def get_history(
        start: Annotated[datetime | None, Query(alias="from")] = None,
        end: Annotated[datetime | None, Query(alias="to")] = None,
    ) -> Response:
        """The ended sessions that arrived in [from, to), as a sessions file."""
        from_s = placed(start).timestamp() if start else -math.inf
        to_s = placed(end).timestamp() if end else math.inf
        if to_s <= from_s:
            raise HTTPException(422, "to: must be after from")
        try:
            return _download("sessions.csv", backend.history_csv(from_s, to_s, settings.site.zone))
        except InputError as error:
            raise HTTPException(503, str(error)) from None

    return router


def _monitoring(backend: Backend) -> APIRouter:
    router = APIRouter(default_response_class=PlainTextResponse)

    def verdict(problems: list[str]) -> Response:
        return PlainTextResponse("\n".join(problems or ["ok"]), 503 if problems else 200)

    @router.get("/metrics")
    def get_metrics() -> Response:
        """Prometheus metrics."""
        return Response(backend.metrics(), media_type="text/plain; version=0.0.4")

    # These two need no worker thread, so they answer even when all are waiting for the controller.
    @router.get("/healthz")
    async def get_health() -> Response:
        """503 when only a restart will help."""
        return verdict(backend.health())

    @router.get("/readyz")
    async def get_readiness() -> Response:
        """503 while the daemon is not in control, or cannot save its state."""
        return verdict(backend.readiness())

    return router


def _find(view: SiteView, evse_id: str, session_id: str) -> VehicleView:
    for vehicle in view.vehicles:
        if (vehicle.evse_id, vehicle.session_id) == (evse_id, session_id):
            return vehicle
    raise HTTPException(404, "there is no such open session; the vehicle may have left")


def _download(name: str, text: str) -> Response:
    return _Csv(text, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def _explain(errors: Sequence[Mapping[str, Any]]) -> str:
    """The input is left out, since NaN in it would not be JSON."""
    lines = []
    for error in errors:
        place = [step for step in error["loc"] if isinstance(step, str)]
        lines.append(": ".join([*place[-1:], error["msg"].removeprefix("Value error, ")]))
    return "; ".join(lines)
