"""`analyze --report`: the morning page and the flagged loops as one file, with no script and nothing to load."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from importlib.resources import files
from pathlib import Path

from heatloss.plant_diagnoser import PlantDiagnoser
from heatloss.pricing import Tariff
from heatloss.results import FLAGGED, Diagnosis
from ingest.samples import Samples
from service.messages.defects import defects_in
from service.pipeline.left_out import lasting_misfits, left_out_of_log
from service.pipeline.night import MeasuredNight
from service.pipeline.results import NightResult, gathered_left_out, repeated_reasons
from service.pipeline.surveys import ReadSurvey
from service.pipeline.traces import dark_bounds_ns, within
from service.plant.loading import Plant
from service.records.surveys import SurveyOutcome, watts_against_tubes
from service.records.tubes import DatedSurvey, LoopTubes
from service.storage.nights import LoopPoint
from service.web.content.days import lost_heat_rows
from service.web.content.field_map import MAPS, field_map
from service.web.content.loop import drawing, evidence_of, history_charts
from service.web.content.morning import hydrogen_charts, newly_flagged, news, ranking_rows, state_chart
from service.web.content.night import night_charts
from service.web.rendering import templates

LOOPS_WITH_CHARTS = 30  # keeps the file small enough to mail


class Report:
    """Watches the analysis night by night, then writes."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._nights: list[NightResult] = []
        self._diagnoses: list[Diagnosis] = []
        self._diagnoser: PlantDiagnoser | None = None
        self._history: dict[str, list[LoopPoint]] = defaultdict(list)
        self._usable: tuple[MeasuredNight, Samples] | None = None

    def observe(self, night: MeasuredNight, samples: Samples, diagnoser: PlantDiagnoser) -> None:
        result = night.result
        self._nights.append(result)
        self._diagnoser = diagnoser
        if not diagnoser.loops:
            return
        self._diagnoses = [*self._diagnoses[-1:], diagnoser.loops.diagnosis()]
        if result.usable and result.date:
            self._usable = night, within(samples, *dark_bounds_ns(self._plant, result.date))
            for row, one in ranking_rows(self._diagnoses[-1], result):
                assert one
                measured = (one.mass_flow_kg_s, one.mass_flow_u95_kg_s, one.heat_loss_w, one.heat_loss_u95_w)
                self._history[row.loop].append(
                    LoopPoint(result.date, one.status, *measured, row.verdict, row.excess_loss_w, row.excess_loss_u95_w)
                )

    def write(self, path: Path, survey: ReadSurvey | None = None, outcome: SurveyOutcome | None = None) -> None:
        plant = self._plant
        assert self._diagnoser
        found = self._diagnoser.diagnosis()
        lost_heat = found.by_day.lost_heat if found.by_day else None
        night = self._nights[-1]
        loops: list[dict[str, object]] = []
        for row, _ in (pair for pair in ranking_rows(found, None) if pair[0].verdict in FLAGGED):
            assert self._usable
            (last, samples) = self._usable
            index = plant.field.find_loop(row.loop)
            loop = plant.field.loops[index]
            drawn = len(loops) < LOOPS_WITH_CHARTS
            loops.append(
                {
                    "row": row,
                    "loop": loop,
                    "shown": last.result.date,
                    "tonight": last.result.loops[index],
                    "tubes": (
                        tubes := LoopTubes.of(
                            loop, [DatedSurvey(survey.date, survey.tubes)] if survey else [], []
                        ).named
                    ),
                    "evidence": evidence_of(found, row, []),
                    "drawing": drawing(loop, row, tubes),
                    "traces": drawn and night_charts(plant, index, samples, last.start_ns, last.measurement),
                    "charts": history_charts(self._history[row.loop], row, [])[:drawn],
                }
            )
        before = replace(self._diagnoses[0], events=found.events) if len(self._diagnoses) > 1 else None
        shown: date | str | None = night.date or night.source
        html = templates.get_template("mailed_report.html").render(
            plant=plant,
            offline=True,
            style=(files("service.web") / "static" / "style.css").read_text(encoding="utf-8"),
            date=shown,
            night=night,
            nights=self._nights,
            repeated=repeated_reasons(self._nights),
            found=found,
            defects=[one for one in defects_in(found) if one.loop and one.kind != "sensor"],
            lost_heat=lost_heat_rows(Tariff.of(plant.operation, found.measured_worth), lost_heat, found.account),
            news=news(found, before, night.date),
            new=newly_flagged(found, before, night.date),
            open_work=set(),
            state_chart=state_chart(found.state),
            hydrogen_charts=hydrogen_charts(found.hydrogen),
            left_out=(
                *gathered_left_out(one for result in self._nights for one in result.left_out),
                *left_out_of_log(plant, found.wrong_clocks),
            ),
            replaced=set(),
            maps=[field_map(plant, found, kind) for kind in MAPS if plant.field.loops],
            rows=ranking_rows(found, night),
            loops=loops,
            work=None,
            misfits=lasting_misfits(self._nights),
            survey=survey,
            outcome=outcome,
            survey_chart=outcome and watts_against_tubes(outcome),
        )
        path.write_text(html, encoding="utf-8")
