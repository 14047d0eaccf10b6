"""Writes `report.html`, one self-contained file, and exports its tables and figures."""

import base64
import dataclasses
import importlib.resources

import jinja2

from jqpso._analysis.comparisons import caveat
from jqpso._analysis.findings import Findings
from jqpso._analysis.summary import settings_of
from jqpso._report import charts, sections
from jqpso._report.answer import answer, cautions, plural
from jqpso._report.canvas import Chart
from jqpso._report.latex import latex
from jqpso._report.logs import log_files
from jqpso._report.tables import Table, to_csv
from jqpso._sweep.store.derived import REPORT, Derived, slug
from jqpso._sweep.store.methods import show
from jqpso._sweep.store.results import Manifest, cell_records


@dataclasses.dataclass
class Section:
    """A heading of the page, with what stands below it."""

    title: str
    charts: list[Chart]
    tables: list[Table]
    number: int = 0


def _sections(findings: Findings) -> list[Section]:
    """In the order of the page. `number` orders the exported tables."""
    looks = charts.looks(findings)
    ecdfs = charts.ecdf_charts(findings, looks)
    study = (charts.agreement_chart(findings), sections.study_tables(findings)) if findings.study else ([], [])
    found = [
        Section("Overview", charts.rank_chart(findings, looks) + ecdfs[:1], sections.record_tables(findings), 4),
        Section("Against the paper", *study, 1),
        Section("Results", [], sections.results_tables(findings), 2),
        Section("Running times", ecdfs[1:], sections.runtime_tables(findings), 5),
        Section("Runs", charts.run_charts(findings, looks), []),
        Section("Parameter grids", charts.heat_maps(findings), []),
        Section("Ranks and tests", [], sections.rank_tables(findings), 3),
        Section("Errors", [], sections.error_tables(findings), 6),
    ]
    return [section for section in found if section.charts or section.tables]


def _facts(findings: Findings) -> dict[str, object]:
    summary = findings.summary
    shared = [
        column for column in settings_of(summary) if summary[column].drop_nulls().n_unique() == 1 and column != "label"
    ]
    settings = ", ".join(f"{column} = {show(summary[column].drop_nulls()[0])}" for column in shared)
    return {"settings": settings} | provenance(findings.results.manifest)


def provenance(manifest: Manifest) -> dict[str, object]:
    """Return what it takes to get the same bits."""
    versions = (record["versions"] for record in cell_records(manifest).values() if record["runs"])
    return {
        "seed": manifest["seed"],
        "precision": manifest["dtype"],
        "generator": manifest["generator"],
        "device": " ".join(manifest["device"].values()),
        "versions": "; ".join(dict.fromkeys(", ".join(map(" ".join, own.items())) for own in versions)),
    }


def render(**content: object) -> str:
    """Fill in the page."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = (importlib.resources.files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(**content)


def _warnings(findings: Findings) -> list[str]:
    missing, failed = findings.results.planned_runs - findings.summary["runs"].sum(), findings.summary["failed"].sum()
    texts = (
        caveat(findings.comparisons),
        *cautions(findings),
        missing and f"The sweep is not complete: {missing:,} runs are missing. Run it again to finish it.",
        failed and f"{failed:,} runs saw no finite value. They count as infinite, and the figures leave them out.",
    )
    return [str(text) for text in texts if text]


def write_report(findings: Findings, export: bool = False) -> None:
    """Write the CSV files and the report. `export` adds its tables and figures as files, and the runs' logs."""
    derived = Derived(findings.results.folder)
    derived.check_room(findings.results.manifest, export)
    derived.write({name: to_csv(table) for name, table in findings.tables.items()})
    parts = _sections(findings)
    images = {chart.name: chart.render(export) for section in parts for chart in section.charts}
    size = f"{plural(int(findings.summary['runs'].sum()), 'run')} in {plural(len(findings.summary), 'cell')}."
    page = render(
        title=findings.results.manifest["title"] or "Sweep",
        size=f"{size} Lower values are better.",
        warnings=_warnings(findings),
        answer=answer(findings),
        snippet="",
        sections=parts,
        images=images,
        facts=_facts(findings),
    )
    derived.write({REPORT: page})
    if export:
        files: dict[str, bytes | str] = {**log_files(findings)}
        files |= {f"{name}.{suffix}": file for name, image in images.items() for suffix, file in image.files.items()}
        for i, table in enumerate((t for section in sorted(parts, key=lambda s: s.number) for t in section.tables), 1):
            name = f"table_{i:02}_{slug(table.title)}"
            files |= {f"{name}.md": table.markdown(), f"{name}.tex": latex(table)}
        derived.export(files)
