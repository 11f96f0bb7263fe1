"""All that is known of the database's earlier formats. No other module reads one."""

import io
import sqlite3
import zlib
from contextlib import suppress
from dataclasses import replace
from zipfile import BadZipFile

import numpy as np

from service.pipeline.results import LoopNight, NightResult
from service.plant.loading import Plant
from service.storage.database import Database, Migration, apply
from service.storage.nights import DamagedNightError, NightStore, save_field
from tof.arrays import Floats
from tof.field import Field, Loop, Sensor
from tof.flow.shares import Shares


def _to_format_5(connection: sqlite3.Connection) -> None:
    """One table of work items; a night's reason as a message; and the arrays of formats 1 and 2 in today's shape."""
    apply(
        connection,
        """
        UPDATE nights SET reason = json_quote(reason) WHERE reason IS NOT NULL;
        ALTER TABLE work ADD COLUMN of_receivers INTEGER NOT NULL DEFAULT 1;
        ALTER TABLE work ADD COLUMN last_seen TEXT;
        ALTER TABLE work ADD COLUMN last_clear TEXT;
        INSERT INTO work (id, loop, span, opened, was_vacuum_loss, last_flagged, of_receivers)
            SELECT id, loop, subject, opened, 0, last_found, 0 FROM other_work;
        DROP TABLE other_work;
        ALTER TABLE measurements ADD COLUMN hours BLOB;
        CREATE TABLE account (one INTEGER PRIMARY KEY, night TEXT NOT NULL, account BLOB NOT NULL);
        ALTER TABLE inspections ADD COLUMN collector INTEGER;
        ALTER TABLE inspections ADD COLUMN closes_span INTEGER NOT NULL DEFAULT 0;
        UPDATE inspections SET closes_span = 1
            WHERE id < (SELECT CAST(value AS INTEGER) FROM marks WHERE name = 'first_exact_repair');
        DELETE FROM marks WHERE name = 'first_exact_repair'
        """,
    )
    for (night,) in connection.execute("SELECT night FROM measurements WHERE arrays IS NOT NULL").fetchall():
        (packed,) = connection.execute("SELECT arrays FROM measurements WHERE night = ?", [night]).fetchone()
        with suppress(BadZipFile, zlib.error, ValueError, KeyError, EOFError):  # reading that night names the damage
            connection.execute("UPDATE measurements SET arrays = ? WHERE night = ?", [_todays_arrays(packed), night])


def _todays_arrays(packed: bytes) -> bytes:
    with np.load(io.BytesIO(packed)) as archive:
        if "balance_header_c" in archive:
            return packed
        arrays = dict(archive)
    if "cause" not in arrays:
        arrays |= _beyond_format_1(arrays)
    np.savez_compressed(data := io.BytesIO(), **arrays, balance_header_c=arrays["balance_entry_c"] * np.nan)
    return data.getvalue()


def _beyond_format_1(arrays: dict[str, Floats]) -> dict[str, Floats]:
    """Format 1 timed every sensor at a step, so its balance holds no lag. It kept no course, share or header."""
    loops, windows, sensors = arrays["balance_parcel_c"].shape
    return {
        "cause": arrays["status"],
        "carried": np.zeros(loops, bool),
        "own_flow_sigma": np.full(loops, np.nan),
        "course_kg_s": np.empty((0, 0)),
        "transit_kg": np.full((loops, sensors), np.nan),
        "balance_mass_flow_kg_s": arrays["balance_mass_flow_kg_s"][..., None].repeat(sensors - 1, axis=2),
        "balance_warming_k_s": np.zeros((loops, windows, sensors)),
        "balance_entry_c": np.full((loops, windows), np.nan),
    } | {f"shares_{name}": values for name, values in vars(Shares.unknown(loops, sensors)).items()}


# Step n takes format version n to n + 1. Add steps; never change one that has been released.
MIGRATIONS: tuple[Migration, ...] = (
    """
    CREATE TABLE nights (
        night TEXT PRIMARY KEY, usable INTEGER NOT NULL, reason TEXT, loops_ok INTEGER NOT NULL,
        imported INTEGER NOT NULL, arrival_ns INTEGER NOT NULL, digest TEXT NOT NULL, layout TEXT NOT NULL,
        start_ns INTEGER NOT NULL, diagnosed TEXT, unseen_tags TEXT NOT NULL);
    CREATE TABLE measurements (night TEXT PRIMARY KEY, result BLOB NOT NULL, arrays BLOB);
    CREATE TABLE diagnoses (
        revision INTEGER PRIMARY KEY AUTOINCREMENT, night TEXT UNIQUE NOT NULL, diagnosis BLOB NOT NULL);
    CREATE TABLE loop_nights (
        loop TEXT NOT NULL, night TEXT NOT NULL, status TEXT NOT NULL, mass_flow_kg_s REAL, mass_flow_u95_kg_s REAL,
        heat_loss_w REAL, heat_loss_u95_w REAL, verdict TEXT, excess_loss_w REAL, excess_loss_u95_w REAL,
        PRIMARY KEY (night, loop)) WITHOUT ROWID;
    CREATE INDEX loop_nights_by_loop ON loop_nights (loop);
    CREATE TABLE alerts (
        id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, loop TEXT, subject TEXT, night TEXT,
        title TEXT NOT NULL, body TEXT NOT NULL, path TEXT NOT NULL, excess_loss_w REAL, excess_loss_u95_w REAL,
        created_at TEXT NOT NULL, acknowledged_at TEXT, closed_at TEXT, clear_nights INTEGER NOT NULL DEFAULT 0,
        delivery TEXT NOT NULL, delivered_to TEXT NOT NULL DEFAULT '');
    CREATE TABLE inspections (
        id INTEGER PRIMARY KEY AUTOINCREMENT, date TEXT NOT NULL, loop TEXT NOT NULL, span TEXT, tag TEXT,
        finding TEXT NOT NULL, receivers INTEGER, note TEXT NOT NULL, verdict_then TEXT, created_at TEXT NOT NULL);
    CREATE TABLE marks (name TEXT PRIMARY KEY, value TEXT NOT NULL)
    """,
    """
    ALTER TABLE nights ADD COLUMN rests_on TEXT;
    CREATE TABLE fields (layout TEXT PRIMARY KEY, field BLOB NOT NULL);
    ALTER TABLE alerts ADD COLUMN acknowledged_by TEXT;
    ALTER TABLE alerts ADD COLUMN acknowledged_for INTEGER;
    ALTER TABLE alerts ADD COLUMN closed_for INTEGER;
    ALTER TABLE inspections ADD COLUMN tubes TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE inspections ADD COLUMN spans_then TEXT;
    ALTER TABLE inspections ADD COLUMN recorded_by TEXT;
    ALTER TABLE inspections ADD COLUMN corrects INTEGER;
    ALTER TABLE inspections ADD COLUMN withdrawn_at TEXT;
    ALTER TABLE inspections ADD COLUMN withdrawn_by TEXT;
    CREATE TABLE work (
        id INTEGER PRIMARY KEY AUTOINCREMENT, loop TEXT NOT NULL, span TEXT NOT NULL, opened TEXT NOT NULL,
        was_vacuum_loss INTEGER NOT NULL, last_flagged TEXT NOT NULL, UNIQUE (loop, span));
    CREATE TABLE work_changes (
        id INTEGER PRIMARY KEY AUTOINCREMENT, item INTEGER NOT NULL, made_at TEXT NOT NULL, made_by TEXT NOT NULL,
        change TEXT NOT NULL, span_then TEXT);
    CREATE TABLE surveys (
        id INTEGER PRIMARY KEY AUTOINCREMENT, date TEXT NOT NULL, source TEXT NOT NULL, digest TEXT NOT NULL,
        recorded_at TEXT NOT NULL, recorded_by TEXT NOT NULL, withdrawn_at TEXT, withdrawn_by TEXT,
        loops TEXT NOT NULL, notes TEXT NOT NULL, rows_left_out INTEGER NOT NULL, left_out BLOB NOT NULL,
        tubes BLOB NOT NULL)
    """,
    "-- No table changes. Stored nights may hold hot hours, and inspections argon, which format 2 cannot read.",
    """
    INSERT INTO marks SELECT 'first_exact_repair', coalesce(max(id), 0) + 1 FROM inspections;
    ALTER TABLE work ADD COLUMN by_record INTEGER NOT NULL DEFAULT 0;
    UPDATE work SET by_record = json_extract(last_flagged, '$.verdict') NOT IN ('vacuum_loss', 'watch');
    CREATE TABLE tokens (
        id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, role TEXT NOT NULL, digest TEXT UNIQUE NOT NULL,
        made_at TEXT NOT NULL, revoked_at TEXT);
    CREATE TABLE history (
        id INTEGER PRIMARY KEY AUTOINCREMENT, made_at TEXT NOT NULL, made_by TEXT NOT NULL, kind TEXT NOT NULL,
        action TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL);
    CREATE TABLE plant_files (name TEXT PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE other_work (
        id INTEGER PRIMARY KEY, loop TEXT NOT NULL, subject TEXT NOT NULL, opened TEXT NOT NULL,
        last_found TEXT NOT NULL, UNIQUE (loop, subject));
    ALTER TABLE inspections ADD COLUMN cleanliness REAL;
    ALTER TABLE alerts ADD COLUMN reasons TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE measurements ADD COLUMN day BLOB;
    CREATE TABLE days (day TEXT PRIMARY KEY, night TEXT NOT NULL, gains BLOB NOT NULL)
    """,
    _to_format_5,
)


def note_fields_of_format_1(database: Database, nights: NightStore, plant: Plant) -> None:
    """This step needs the plant file, so it is taken when a service first has one."""
    without = {
        row["night"]
        for row in database.rows("SELECT night FROM nights WHERE layout NOT IN (SELECT layout FROM fields)")
    }
    for night in (night.date for night in nights.nights() if str(night.date) in without) if without else ():
        with suppress(DamagedNightError):  # the diagnosis tells of it
            if (measured := nights.measurement(night)) and (result := nights.result(night)):
                field = _field_of_format_1(plant, result, measured.balance.parcel_c.shape[2])
                with database.writing() as connection:
                    layout = save_field(connection, field)
                    connection.execute("UPDATE nights SET layout = ? WHERE night = ?", [layout, str(night)])


def _field_of_format_1(plant: Plant, result: NightResult, most_sensors: int) -> Field:
    """It kept only the names of loops and spans. All sizes are taken to have been today's."""
    loops = tuple(_loop_of_format_1(plant, one, most_sensors) for one in result.loops)
    return replace(plant.field, loops=loops, meters=())


def _loop_of_format_1(plant: Plant, stored: LoopNight, most_sensors: int) -> Loop:
    today = plant.field.by_name.get(stored.loop) or replace(plant.field.loops[0], name=stored.loop)
    spans = [span.span for span in stored.spans]
    known = {sensor.name: sensor for sensor in today.sensors}
    if not spans or spans == [today.span_name(at, at + 1) for at in range(len(today.sensors) - 1)]:
        return replace(today, sensors=today.sensors[:most_sensors])
    names = [span.partition("-")[0] for span in spans] + [spans[-1].partition("-")[2]]
    placed = [(at, known[name].position_m) for at, name in enumerate(names) if name in known]
    if len(placed) < 2 or not np.all(np.diff([position_m for _, position_m in placed]) > 0):
        return replace(today, sensors=tuple(Sensor("", "", at) for at in range(len(names))))  # matches nothing
    at, position_m = zip((-1, placed[0][1] - 1), *placed, (len(names), placed[-1][1] + 1), strict=True)
    gone = (Sensor(name, "", float(np.interp(place, at, position_m))) for place, name in enumerate(names))
    return replace(today, sensors=tuple(known.get(sensor.name, sensor) for sensor in gone))
