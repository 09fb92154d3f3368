"""Plans, made on worker threads so that the control thread never waits for a solver."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial

import structlog

from controller.control import Controller, Plan, Planner, PlanRequest
from controller.daemon.offerer import Offerer
from controller.daemon.worker import in_background
from controller.errors import InputError
from controller.flex import SolveError
from controller.logs import Throttle
from controller.metrics import Metrics
from controller.site.settings import Settings

log = structlog.get_logger()

_RETRY_S = 10.0
_HUNG_S = 900.0
_QUICK_S = 0.1
_REST = 3.0
"""After a plan that was not quick, rest this many times as long, to leave time for messages."""
_LONGEST_REST_S = 10.0


@dataclass
class _Job:
    request: PlanRequest
    started_s: float
    result: Future[Plan]
    overrun: bool = False
    outdated: bool = False


class Replanner:
    """One plan is made at a time. Whatever asks for another meanwhile is served by the next."""

    def __init__(
        self, settings: Settings, controller: Controller, metrics: Metrics, wake: Callable[[], None]
    ) -> None:
        self.window_began = False
        """Any thread may set this."""
        self.last_took_s = 0.0
        self._controller, self._metrics, self._wake = controller, metrics, wake
        self._offerer = Offerer(settings, controller, wake, self._complain)
        self._job: _Job | None = None
        self._snapshot: PlanRequest | None = None
        """Its solver starts a turn later, since it would slow down what came in meanwhile."""
        self._paper_job: _Job | None = None
        self._paper_tried: PlanRequest | None = None
        self._retry_s = math.inf
        self._complaints = Throttle(per_s=1 / 60, burst=5)
        self.reconfigure(settings)

    def reconfigure(self, settings: Settings) -> None:
        """What is being made under the old settings will not be used."""
        self._control = settings.control
        self._planners = {paper: Planner(settings, time.perf_counter) for paper in (False, True)}
        self._offerer.reconfigure(settings)
        self._snapshot = None
        if self._job:
            self._job.outdated = True
        self._current: PlanRequest | None = None
        self._rested_s = 0.0
        self._window: int | None = None

    def restart_clock(self) -> None:
        """The windows that a step of the clock skips were not missed."""
        self._window = self._snapshot = None

    @property
    def hung(self) -> bool:
        """No other plan can start until the solver returns."""
        job, limit_s = self._job, self._control.solve_limit_s
        return job is not None and time.monotonic() > job.started_s + limit_s + _HUNG_S

    @property
    def solving(self) -> bool:
        jobs = (self._job, self._paper_job)
        return self._offerer.solving or any(job and not job.result.done() for job in jobs)

    @property
    def pending(self) -> bool:
        """A plan is wanted or being made."""
        return bool(self._job or self._snapshot or self._controller.wants_plan)

    @property
    def due_s(self) -> float:
        """When there is next something to do, by `time.monotonic`."""
        if self._snapshot:
            return -math.inf
        if self._job:
            overrun_s = self._job.started_s + self._control.solve_limit_s
            return math.inf if self._job.overrun else overrun_s
        wanted = self._controller.wants_plan or self.window_began
        return self._rested_s if wanted else self._retry_s

    def start_if_due(self, now_s: float) -> None:
        started_s = time.monotonic()
        if request := self._snapshot:
            self._job, self._snapshot = self._start(request, started_s, paper=False), None
        if self._job or started_s < self.due_s:
            return
        self.window_began, self._retry_s = False, math.inf
        window = int(now_s // self._control.window_s)
        if self._window is not None:
            self._metrics.missed_windows.inc(max(window - self._window - 1, 0))
        self._window = window
        try:
            self._snapshot = self._controller.request(now_s)
        except Exception as error:
            self._controller.wants_plan = False
            self._fall_back("failure", error)

    def collect(self, now_s: float) -> None:
        """Adopt what has been finished, or fall back."""
        if (job := self._job) and job.result.done():
            self._job = None
            self.last_took_s = time.monotonic() - job.started_s
            rest_s = min(_REST * max(self.last_took_s - _QUICK_S, 0), _LONGEST_REST_S)
            self._rested_s = time.monotonic() + rest_s
            if job.outdated:
                self._rested_s = 0.0
            elif job.overrun:
                self._retry_s = time.monotonic() + _RETRY_S
            elif error := job.result.exception():
                self._fall_back("failure", error)
            else:
                self._adopt(job, now_s)
        elif job and time.monotonic() >= self.due_s:
            job.overrun = True
            self._fall_back("overrun", TimeoutError("no plan within control.solve_limit_s"))
        self._collect_paper(now_s)

    def tend_offers(self) -> None:
        self._offerer.turn()

    def _collect_paper(self, now_s: float) -> None:
        if (job := self._paper_job) and job.result.done():
            self._paper_job = None
            if error := job.result.exception():
                self._metrics.paper_failures.inc()
                self._complain(f"no {self._control.fit} fit, so the fast fit stands in", error)
            elif job.request is self._current:
                self._adopt(job, now_s)
        request = self._current if self._control.fit != "fast" else None
        if request and request.demands and request is not self._paper_tried and not self._paper_job:
            self._paper_tried = request
            self._paper_job = self._start(request, time.monotonic(), paper=True)

    def _start(self, request: PlanRequest, started_s: float, paper: bool) -> _Job:
        work = partial(self._planners[paper].plan, request, paper=paper)
        return _Job(request, started_s, in_background("plan", work, self._wake))

    def _adopt(self, job: _Job, now_s: float) -> None:
        plan = job.result.result()
        self._controller.adopt(plan, now_s)
        self._offerer.offer(plan)
        self._current = job.request
        self._metrics.plans.inc()
        self._metrics.fit.observe(plan.fit_s)
        self._metrics.solve.observe(plan.solve_s)
        took_s = round(time.monotonic() - job.started_s, 3)
        log.debug("planned", fit=plan.fit, vehicles=len(job.request.demands), took_s=took_s)

    def _fall_back(self, reason: str, error: BaseException) -> None:
        self._controller.abandon_plan()
        self._current, self._retry_s = None, time.monotonic() + _RETRY_S
        self._metrics.fallbacks.labels(reason).inc()
        self._complain("no plan, so the safe allocation takes over", error)

    def _complain(self, event: str, error: BaseException) -> None:
        expected = isinstance(error, SolveError | InputError | TimeoutError)
        if not expected:
            self._metrics.internal_errors.inc()
        if self._complaints.allows():
            log.warning(event, reason=str(error), exc_info=None if expected else error)
