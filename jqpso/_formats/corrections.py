"""Stored cells that an earlier version computed unfairly. They are known by their records, without a run."""

from collections.abc import Mapping
from typing import Any

_WITH_EQUALITIES = {f"cec2006_g{number:02}" for number in (3, 5, 11, 13, 14, 15, 17, 20, 21, 22, 23)}


def _is_before_0_3(record: Mapping[str, Any]) -> bool:
    return record["versions"]["jqpso"].startswith(("0.0", "0.1.", "0.2."))


def was_repaired(record: Mapping[str, Any]) -> bool:
    """Whether a cell of CEC 2006 had its points moved onto the equalities, which the competition does not allow."""
    return _is_before_0_3(record) and record["settings"]["function"] in _WITH_EQUALITIES


def is_corrected(record: Mapping[str, Any]) -> bool:
    """Whether a cell's runs are such that today's version would not give them."""
    return was_repaired(record) or (_is_before_0_3(record) and "Evosax(" in record.get("parts", ""))
