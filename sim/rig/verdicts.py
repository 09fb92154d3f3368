"""The outcome of a scenario, and its form as JUnit XML."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

_PROBLEMS_SHOWN = 3


@dataclass(frozen=True)
class Verdict:
    name: str
    problems: Sequence[str] = ()
    """Empty if it passed."""
    note: str = ""
    wall_s: float = 0.0

    @property
    def summary(self) -> str:
        hidden = len(self.problems) - _PROBLEMS_SHOWN
        shown = [*self.problems[:_PROBLEMS_SHOWN], *([f"and {hidden} more"] if hidden > 0 else [])]
        return "; ".join(shown) or self.note


def as_junit(suite_name: str, verdicts: Sequence[Verdict]) -> bytes:
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=_legal(suite_name),
        tests=str(len(verdicts)),
        failures=str(sum(bool(each.problems) for each in verdicts)),
        errors="0",
        time=f"{sum(each.wall_s for each in verdicts):.3f}",
    )
    for verdict in verdicts:
        names = {"classname": _legal(suite_name), "name": _legal(verdict.name)}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{verdict.wall_s:.3f}")
        if verdict.problems:
            failure = ElementTree.SubElement(case, "failure", message=_legal(verdict.summary))
            failure.text = "\n".join(map(_legal, verdict.problems))
        elif verdict.note:
            ElementTree.SubElement(case, "system-out").text = _legal(verdict.note)
    ElementTree.indent(root)
    xml: bytes = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return xml


def _legal(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(each if each.isprintable() else " " for each in text)
