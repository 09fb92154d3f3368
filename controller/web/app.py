"""The routes."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, HTTPException, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from fastapi.staticfiles import StaticFiles

from controller.control import SiteView
from controller.control.view import VehicleView
from controller.site.circuits import Wiring
from controller.site.messages import Event, Limit, Offer
from controller.site.settings import Settings
from controller.web import chargers, history, report, roster
from controller.web.backend import Backend
from controller.web.guard import Guard
from controller.web.models import Cap, Change, Problem, SessionDetail, Site
from controller.web.replies import TOKEN, Csv, changing, download, explain, placed

_STATIC = Path(__file__).parent / "static"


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
    for router in (_api, roster.router, history.router):
        app.include_router(router(settings, backend), prefix="/api/v1", responses=problems)
    operations = chargers.router(backend)
    app.include_router(operations, prefix="/api/v1", responses=problems, dependencies=[TOKEN])
    app.include_router(_monitoring(backend))
    app.mount("/static", StaticFiles(directory=_STATIC))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_STATIC / "index.html")

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return JSONResponse({"detail": explain(error.errors())}, 422)

    return app


def _api(settings: Settings, backend: Backend) -> APIRouter:
    router, zone, wiring = APIRouter(), settings.site.zone, Wiring(settings)

    @router.get("/site")
    def get_site() -> Site:
        """The site as it is now, and its plan."""
        return report.site(backend.view(), settings, wiring, backend.readiness())

    # The ids are in the query, since a session's may hold slashes and dots.
    @router.get("/session")
    def get_session(evse_id: str, session_id: str) -> SessionDetail:
        """One open session, with its part of the plan."""
        view = backend.view()
        return report.session_detail(view, _find(view, evse_id, session_id))

    @router.patch("/session", status_code=204, dependencies=[TOKEN])
    def change_session(evse_id: str, session_id: str, change: Change) -> None:
        """Change an open session. A new plan follows."""
        view = backend.view()
        _find(view, evse_id, session_id)
        departure = change.departure and placed(change.departure, zone)
        if departure and departure.timestamp() <= view.now_s:
            raise HTTPException(422, "departure: is in the past")
        fields = dict(change) | {"departure": departure}
        with changing():
            backend.submit(Event(type="update", evse_id=evse_id, session_id=session_id, **fields))

    @router.put("/cap", status_code=204, dependencies=[TOKEN])
    def set_cap(cap: Cap) -> None:
        """Cap the site's power, or lift a cap, as on the MQTT topic `limit`."""
        start, end = (each and placed(each, zone) for each in (cap.start, cap.end))
        with changing():
            backend.submit(Limit(power_kw=cap.power_kw, start=start, end=end))

    @router.get("/offer")
    def get_offer() -> Offer:
        """The flexibility on offer, as on the MQTT topic `offer`."""
        if offer := backend.view().offer:
            return offer
        raise HTTPException(404, "there is no offer now")

    @router.get("/offer.csv", response_class=Csv)
    def get_offer_csv() -> Response:
        """The offer, with a row for each battery and period."""
        return download("offer.csv", get_offer().as_csv())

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
