"""The grid meter."""

from pydantic import Field

from controller.site.sections.base import Section


class MeterSettings(Section):
    stale_s: float = Field(60.0, gt=0)
    """A grid reading older than this is not trusted."""
    worst_case_kw: float | None = Field(None, ge=0)
    """The other load to assume without a fresh reading. Unset: the highest of the past week."""
