"""`troughwatch lab`: the four bench models."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from service.cli.options import Json, option
from service.errors import UserError

if TYPE_CHECKING:
    from service.lab.common import LabRequest

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Evaluate a receiver lab's bench data.")

Plot = Annotated[Path | None, option("plot", "Also draw the charts: .png, .svg or .pdf.")]
Example = Annotated[bool, option("example", "Use the built-in example input.")]
SaveExample = Annotated[Path | None, option("save-example", "Write the example's table as CSV, to copy its columns.")]
SettingsOption = Annotated[Path | None, option("settings", "A TOML file with further settings; see the manual.")]
Number = float | None


def _run(
    kind: "type[LabRequest]",
    given: dict[str, Any],
    settings: Path | None,
    example: bool,
    save_example: Path | None,
    as_json: bool,
    plot: Path | None,
) -> Any:
    """`given` holds the options by the request's keys; a path among them is a table to read."""
    import logging

    from pydantic import ValidationError
    from pydantic_core import to_json

    from ingest.files.sources import sources_in
    from service.cli.terminal import print_table
    from service.lab.common import as_csv, columns_in
    from service.plant.problems import describe, load_toml
    from tof.errors import InputError

    built_in = kind.example() if example or save_example else {}
    values = built_in | (load_toml(settings) if settings else {})
    if save_example:
        if save_example.exists():
            raise UserError(f"{save_example} exists already. Name another file for the example.")
        save_example.write_text(as_csv(built_in["table"]), encoding="utf-8")
    for key, value in given.items():
        section, _, name = key.rpartition(".")
        if value is not None:
            (values.setdefault(section, {}) if section else values)[name] = (
                columns_in(sources_in(value)) if isinstance(value, Path) else value
            )
    if kind.model_fields.get("table") and kind.model_fields["table"].is_required() and "table" not in values:
        raise UserError("Name the file to evaluate, or try --example.")
    try:
        request = kind.model_validate(values)
    except ValidationError as error:
        raise UserError(f"{f'{settings}: ' if settings else ''}{describe(error, kind)}") from error
    try:
        result = request.run()
    except (UserError, InputError) as error:
        files = " and ".join(str(value) for value in given.values() if isinstance(value, Path))
        raise UserError(f"{files}: {error}" if files else str(error)) from error
    view = request.view(result)
    if plot:
        from service.lab.plots import save

        save(view.charts, plot)
    for warning in view.warnings:
        logging.getLogger(__name__).warning(warning)
    if as_json:
        typer.echo(to_json(result))
    for table in () if as_json else view.tables:
        print_table(table.title, table.headings, table.rows)
        if table.note:
            typer.echo(table.note)
    return result


@app.command()
def overprediction(
    file: Annotated[Path | None, typer.Argument(help="A heat-loss test: measured_temperature_c, heat_loss_w.")] = None,
    temperature_c: Annotated[Number, option("temperature-c", "One measured temperature.")] = None,
    heat_loss_w: Annotated[Number, option("heat-loss-w", "Its heat loss.")] = None,
    model: Annotated[str, option("model", "physical, quadratic or cubic.")] = "physical",
    fit: Annotated[Path | None, option("fit", "Fit all three models to this calibration table.")] = None,
    save: Annotated[Path | None, option("save", "Save the fitted calibration as JSON.")] = None,
    calibration: Annotated[Path | None, option("calibration", "Use a saved calibration in place of DLR's.")] = None,
    example: Example = False,
    save_example: SaveExample = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Correct the absorber temperature that a heat-loss bench reads."""
    from service.lab.overprediction import OverpredictionRequest, load_calibrations, save_calibrations

    if save and not fit:
        raise UserError("--save needs a calibration table to fit. Add --fit FILE.")
    given = {
        "table": file,
        "temperature_c": temperature_c,
        "heat_loss_w": heat_loss_w,
        "model": model,
        "fit_table": fit,
        "calibrations": calibration and load_calibrations(calibration),
    }
    result = _run(OverpredictionRequest, given, None, example, save_example, as_json, plot)
    if save:
        save_calibrations(result.calibrations, save)


@app.command()
def emittance(
    file: Annotated[
        Path | None, typer.Argument(help="Steady points: measured_temperature_c, electric_power_w.")
    ] = None,
    spectrophotometer: Annotated[Number, option("spectrophotometer", "An emittance at 300 °C to compare with.")] = None,
    fit: Annotated[Path | None, option("fit", "Fit the thermocouple correction to this calibration table.")] = None,
    settings: SettingsOption = None,
    example: Example = False,
    save_example: SaveExample = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Emittance against temperature, with its uncertainty budget."""
    from service.lab.emittance import EmittanceRequest

    given = {"table": file, "spectrophotometer": spectrophotometer, "fit_table": fit}
    _run(EmittanceRequest, given, settings, example, save_example, as_json, plot)


@app.command()
def tau_alpha(
    file: Annotated[
        Path | None, typer.Argument(help="The log: time_s, irradiance_w_m2, air_c, glass_c, water…_c.")
    ] = None,
    area_m2: Annotated[Number, option("area-m2", "The lit area.")] = None,
    heat_capacity_j_k: Annotated[Number, option("heat-capacity-j-k", "Of all that warms.")] = None,
    reference: Annotated[Number, option("reference-tau-alpha", "Of the receiver in the reference_… columns.")] = None,
    settings: SettingsOption = None,
    example: Example = False,
    save_example: SaveExample = None,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Optical efficiency from an outdoor transient."""
    from service.lab.tau_alpha import TauAlphaRequest

    given = {
        "table": file,
        "setup.area_m2": area_m2,
        "setup.heat_capacities_j_k": None if heat_capacity_j_k is None else {"all": heat_capacity_j_k},
        "setup.reference_tau_alpha": reference,
    }
    _run(TauAlphaRequest, given, settings, example, save_example, as_json, plot)


@app.command()
def receiver(
    absorber_c: Annotated[Number, option("absorber-c", "The absorber's temperature.")] = None,
    heater_w_m: Annotated[Number, option("heater-w-m", "Or the heater's power per metre.")] = None,
    glass_c: Annotated[Number, option("glass-c", "An infrared reading; needs --absorber-c.")] = None,
    ambient_c: Annotated[Number, option("ambient-c", "The air; 25 unless given.")] = None,
    wind_m_s: Annotated[Number, option("wind-m-s", "0 unless given.")] = None,
    sky_c: Annotated[Number, option("sky-c", "As the air unless given.")] = None,
    annulus: Annotated[str | None, option("annulus", "vacuum, air, hydrogen, argon or broken.")] = None,
    pressure_pa: Annotated[Number, option("pressure-pa", "Of the gas in the annulus.")] = None,
    oxidised: Annotated[
        bool | None, typer.Option("--oxidised/--not-oxidised", help="The coating. Else so only without glass.")
    ] = None,
    table: Annotated[Path | None, option("measurements", "To lay over the model: glass_c, heat_loss_w_m.")] = None,
    end_loss_w_k: Annotated[Number, option("end-loss-w-k", "Bellows and bracket of one receiver.")] = None,
    tube: Annotated[str | None, option("tube", "ptr70 or uvac3; your own goes into --settings.")] = None,
    settings: SettingsOption = None,
    example: Example = False,
    as_json: Json = False,
    plot: Plot = None,
) -> None:
    """Heat loss and temperatures of a receiver, or what an infrared reading means."""
    given = locals().copy()
    from service.lab.receiver import ReceiverRequest

    _run(
        ReceiverRequest,
        {key: given[key] for key in given.keys() & ReceiverRequest.model_fields.keys()},
        settings,
        example,
        None,
        as_json,
        plot,
    )
