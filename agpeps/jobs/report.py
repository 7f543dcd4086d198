"""The records of a job's stages, turned into `result.json`, tables and lines of text."""

from typing import Any

from agpeps.api.result import with_error
from agpeps.estimates.extrapolation import extrapolate
from agpeps.jobs.progress import duration

Record = dict[str, Any]

_OWN_KEYS = ("do", "label", "seconds", "core_seconds")
_COLUMNS = (
    "D",
    "chi",
    "samples",
    "energy_per_site",
    "energy_per_site_error",
    "variance_per_site",
    "variance_per_site_error",
)


def last_measurement(records: list[Record]) -> Record:
    last = next((record for record in reversed(records) if record["do"] == "measure"), {})
    return {key: value for key, value in last.items() if key not in _OWN_KEYS}


def content(records: list[Record]) -> Record:
    rows = energy_rows(records)
    series = dict.fromkeys((row["label"], row["method"]) for row in rows)
    estimates = [
        {"label": label, "method": method, **estimate}
        for label, method in series
        for estimate in extrapolate([row for row in rows if (row["label"], row["method"]) == (label, method)])
    ]
    totals = {key: sum(record[key] for record in records) for key in ("seconds", "core_seconds")}
    return last_measurement(records) | totals | {"energies": rows, "extrapolations": estimates, "stages": records}


def energy_rows(records: list[Record]) -> list[Record]:
    """A row per measurement, with the method that made its state and the cost since the last measurement."""
    rows, method, cost = [], "given", 0.0
    for number, record in enumerate(records, 1):
        cost += record["core_seconds"]
        if record["do"] == "measure":
            values = {key: record[key] for key in _COLUMNS}
            rows.append({"stage": number, "label": record["label"], "method": method, **values, "core_seconds": cost})
            cost = 0.0
        else:
            method = record.get("method", "su")
    return rows


def step_rows(records: list[Record]) -> list[Record]:
    return [{"stage": number, **step} for number, record in enumerate(records, 1) for step in record.get("history", ())]


def stage_line(record: Record) -> str:
    def energy(entry: Record) -> str:
        return (
            "no weight"
            if entry["energy_per_site"] is None
            else with_error(entry["energy_per_site"], entry["energy_per_site_error"])
        )

    if record["do"] == "simple_update":
        text = f"D = {record['D']} after {record['sweeps']} passes, start: {record['start']}"
        if record["race"]:
            first = min(entry.get("D", 0) for entry in record["race"])
            entries = (
                f"{entry['start']} {energy(entry)}{' in the final' * (entry.get('D', 0) > first)}"
                for entry in record["race"]
            )
            text += f", which won the race ({', '.join(entries)})"
    elif record["do"] == "optimize":
        text = f"{len(record['history'])} steps, from {energy(record['history'][0])} to {energy(record['history'][-1])}"
    else:
        text = f"energy per site {energy(record)}"
    return f"{text}; {duration(record['seconds'])}"
