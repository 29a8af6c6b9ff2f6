"""The `tsl` command. Heavy imports wait until the arguments are parsed, so `--help` is quick."""

import errno
import gc
import logging
import os
import shlex
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

from datamodules.errors import InputError, log, ran_out_of_memory, some
from datamodules.options import DataOptions, listed
from tsl.arguments import Parser
from tsl.compute.ranks import is_helper_process, shares_training
from tsl.own_code import with_inert_names
from tsl.settings import TAKE_CODE, AuditSettings, Settings

if TYPE_CHECKING:
    import pandas as pd

    from tsl.forecaster import Forecaster


NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# The settings that new rows may need otherwise than the run's own file did.
READING_AGAIN = ("date_order", "decimal", "encoding", "sheet", "duplicates", "missing")
OUT_HELP = "the file to write: .csv, .tsv, .xlsx, .parquet or .json; printed if not given"
INSIST_HELP = "take in rows that look like a mistake, as a long gap or a near twin of an id"


def unused_folder(stem: str) -> Path:
    number = 1
    while (folder := Path("runs", f"{stem}-{number}")).exists():
        number += 1
    return folder


def check_out(out: Path | None, *inputs: Path | None) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    from datamodules.exporting import writer_for

    if not out:
        return
    writer_for(out)
    for data in filter(None, inputs):
        if out.resolve() == data.resolve():
            raise InputError(f"--out would replace your data in {data}; name another file.")


def same_folder(first: str | None, second: str) -> bool:
    if first is None:
        return False
    return Path(first).expanduser().resolve() == Path(second).expanduser().resolve()


def held_if_saved(folder: str, save: str | None) -> AbstractContextManager[None]:
    """Hold a folder that is updated in place from loading to saving, so that writers take turns."""
    from tsl.runs.folder import locked

    path = Path(folder).expanduser()
    return locked(path) if same_folder(save, folder) and path.is_dir() else nullcontext()


def resumed_settings(out: str) -> dict[str, Any]:
    """Return the settings that the run was started with, as far as stored ones are trusted."""
    from tsl.runs.config import read_config, trusted_trainer, unimported
    from tsl.runs.training import training_folder

    folder = training_folder(Path(out).expanduser())
    if not (folder / "config.yaml").is_file():
        return {}
    config = with_inert_names(unimported(read_config(folder)))
    return config | {"trainer": trusted_trainer(config["trainer"])}


def resuming_advice(out: str | None, settings: Settings) -> str:
    if out is None or not resumed_settings(out):
        return "Training had not begun."
    command = ["tsl", "train", "--out", out, "--resume", *own_flags(settings)]
    return f"This goes on from there:\n  {shlex.join(command)}"


def own_flags(settings: Settings) -> list[str]:
    """A stored run imports no code, so a command has to name it again."""
    return [word for own in settings.own_code for word in (f"--{own.flag}", own.name)]


def plan_advice(forecaster: "Forecaster", folder: str) -> str:
    """Return what to do where future covariates are lacking, or "" if none are."""
    run = forecaster._fitted
    plan = run.plan_path(Path(folder))
    if plan is None:
        return ""
    lacking = (
        "Some series have no forecast" if run.active.ready.any() else "There is no forecast yet"
    )
    needed = some(run.predictor.schema.layout.future)
    command = shlex.join(["tsl", "forecast", folder, "--plan", str(plan), *own_flags(run.settings)])
    return f"{lacking}: it needs {needed} for the next steps. Fill in {plan}, then run\n  {command}"


def train(arguments: Sequence[str]) -> None:
    """Train a forecaster with its error head, backtest it and forecast."""
    parser = Parser("tsl train", train.__doc__)
    parser.flag(
        "--data", "co2", "co2, yahoo, berlin, yancheng, macro, etth1, a table or a folder of tables"
    )
    parser.flag("--out", None, "the run folder; a new one under runs/ if not given")
    parser.switch("--resume", "continue the run in --out with its own settings")
    parser.switch("--overwrite", "replace the run in --out; its history and its log are kept")
    parser.settings(Settings)
    given = parser.parse(arguments)
    if given["resume"] and given["out"]:
        given = parser.parse(arguments, resumed_settings(given["out"]))
    settings = {item.name: given[item.name] for item in fields(Settings)}
    checked = Settings.of(**settings)
    if given["data"] is None:
        raise InputError("That run was fitted on a frame; name its data with --data.")

    if is_helper_process(checked.trainer):
        if not shares_training(checked):
            return
        log.setLevel(logging.ERROR)
    from tsl.forecaster import Forecaster

    out = given["out"]
    if out is None and not given["resume"]:  # only the first process makes the folder
        model = str(checked.model).rpartition(":")[2].strip("<>")
        out = str(unused_folder(f"{Path(given['data']).stem}-{model}"))
    forecaster = Forecaster(**settings)
    try:
        forecaster.fit(given["data"], out=out, resume=given["resume"], overwrite=given["overwrite"])
    except KeyboardInterrupt:
        raise KeyboardInterrupt(resuming_advice(out, checked)) from None
    if not is_helper_process(checked.trainer):
        print(f"\n{forecaster.summary()}\n\nThe run is in {out}")
        if advice := plan_advice(forecaster, str(out)):
            print(f"\n{advice}")


def forecast_parser() -> Parser:
    parser = Parser("tsl forecast", forecast.__doc__)
    parser.positional("run", "a folder that tsl train wrote")
    parser.flag("--data", None, "the whole history, or only the new rows")
    parser.flag("--out", None, OUT_HELP)
    parser.flag("--level", None, "coverage of the intervals in percent, as 90 or 80,95")
    parser.flag("--quantiles", None, "quantiles to add, as 0.1,0.9")
    parser.flag("--plan", None, "a table of the ids, times and future covariates to forecast")
    parser.flag("--by", None, "total over the series, by these id or static columns, or `all`")
    parser.flag(
        "--over", None, "total over the horizon, week, month, quarter, year or next N steps"
    )
    parser.switch("--explain", "give the parts that add up to each forecast")
    parser.flag(
        "--save",
        None,
        "write the updated run to this folder, which may be RUN, and log the forecast",
    )
    parser.switch("--revise", "also take in changed rows from --data")
    parser.switch("--insist", INSIST_HELP)
    parser.flag("--retire", None, "series to drop from forecasts and totals, as A,B")
    parser.switch("--refit", "train again on the run's history, with any --data merged in")
    parser.switch("--overwrite", "replace another run in --save")
    for name in TAKE_CODE:
        parser.flag(f"--{name}", None, f"the run's own {name} again, as file.py:name")
    for item in fields(Settings):
        if item.name in READING_AGAIN:
            parser.flag(f"--{item.name}", None, item.metadata["help"])
    return parser


def forecast(arguments: Sequence[str]) -> None:
    """Forecast from a saved run and newer rows, without training."""
    given = forecast_parser().parse(arguments)
    run, data, out = (
        given[name] and Path(given[name]).expanduser() for name in ("run", "data", "out")
    )
    if given["revise"] and not data:
        raise InputError("--revise needs the corrected rows; name them with --data.")
    check_out(out, data, given["plan"] and Path(given["plan"]).expanduser())

    from tsl.forecaster import Forecaster

    in_place = same_folder(given["save"], given["run"])
    with held_if_saved(given["run"], given["save"]):
        forecaster = Forecaster.load(
            run,
            backbone=given["model"],
            head=given["head"],
            loss=given["loss"],
            optimizer=given["optimizer"],
        )
        forecaster._read_with(
            {name: given[name] for name in READING_AGAIN if given[name] is not None}
        )
        if given["refit"]:  # in place, it leaves checkpoints of its own for those that it outdates
            forecaster._refit(given["data"], given["insist"], run if in_place else None)
        elif data:
            forecaster.update(given["data"], revise=given["revise"], insist=given["insist"])
        if given["retire"] is not None:
            forecaster.retire(named_series(forecaster, str(given["retire"])))
        saves_rows = (data or given["refit"]) and given["save"]
        can_forecast = out or given["plan"] or forecaster._fitted.active.ready.any()
        try:
            frame = forecast_frame(forecaster, given) if can_forecast or not saves_rows else None
        except InputError as error:
            raise with_rows_saved(error, out) if saves_rows else error from None
        finally:  # the new rows are kept, whatever becomes of the forecast
            if given["refit"] and in_place:
                forecaster._store_trained(run, staged=True)
            elif given["save"]:
                forecaster.save(given["save"], overwrite=given["overwrite"])
    if frame is None:
        print(f"The new rows are saved.\n{plan_advice(forecaster, given['save'])}")
        return
    try:
        hand_over(frame, out)
    except InputError as error:
        raise with_rows_saved(error, out) if saves_rows else error from None


def with_rows_saved(error: InputError, out: Path | None) -> InputError:
    lack = f"{out} was not written" if out else "there is no forecast"
    return InputError(f"The new rows are saved, but {lack}. {error}")


def named_series(forecaster: "Forecaster", names: str) -> list[str]:
    """An id may have a comma of its own."""
    return [names] if names in forecaster._fitted.ends.ids else list(listed(names))


def hand_over(frame: "pd.DataFrame", out: Path | None, what: str = "forecasts") -> None:
    from datamodules.exporting import writer_for

    if out:
        writer_for(out)(frame, out)
        print(f"Wrote {len(frame):,} {what} to {out}")
    else:
        print(frame.to_string(index=False))


def forecast_frame(forecaster: "Forecaster", given: dict[str, Any]) -> "pd.DataFrame":
    asked = {name: given[name] for name in ("level", "quantiles", "by", "over")}
    if not given["explain"]:
        return forecaster.predict(plan=given["plan"], publish=bool(given["save"]), **asked)
    if named := [name for name, value in asked.items() if value is not None]:
        raise InputError(f"--explain gives parts of each forecast; ask for --{named[0]} apart.")
    if given["save"]:
        forecaster.predict(plan=given["plan"], publish=True)
    return forecaster.explain(plan=given["plan"])


def monitor(arguments: Sequence[str]) -> None:
    """Score a run's published forecasts, and list the series that need a look."""
    parser = Parser("tsl monitor", monitor.__doc__)
    parser.positional("run", "a folder that tsl forecast --save has updated")
    parser.flag("--out", None, OUT_HELP)
    given = parser.parse(arguments)
    out = given["out"] and Path(given["out"]).expanduser()
    check_out(out)

    from tsl.forecaster import Forecaster

    table = Forecaster.load(given["run"]).monitor()
    if not out:  # pandas aligns text to the right
        table = table.round(3).assign(reason=table.reason.str.ljust(table.reason.str.len().max()))
    hand_over(table, out, "series")


def compare(arguments: Sequence[str]) -> None:
    """Compare models at rolling origins, beside seasonal Naive."""
    parser = Parser("tsl compare", compare.__doc__)
    parser.flag("--data", "co2", "a table, a folder of tables or a benchmark")
    parser.flag("--models", "auto,lstm,ets", "the models, as A,B")
    parser.flag("--windows", 5, "origins to forecast from")
    parser.flag("--step", None, "rows between the origins; one horizon if not given")
    parser.flag("--refit", "false", "fit again at every origin (true), or at every so many")
    parser.flag("--out", None, "a folder for the forecasts and the scores, as CSV")
    parser.switch("--overwrite", "replace the comparison in --out")
    parser.settings(Settings, without=("model", "windows", "split"))
    given = parser.parse(arguments)

    from tsl.comparing import check_replaceable, cross_validate

    if given["out"]:
        check_replaceable(Path(given["out"]).expanduser(), given["overwrite"])
    settings = {f.name: given[f.name] for f in fields(Settings) if f.name in given}
    refit = {"true": True, "false": False}.get(str(given["refit"]).lower(), given["refit"])
    comparison = cross_validate(
        given["data"], given["models"], step=given["step"], refit=refit, **settings
    )
    print(f"\n{comparison.summary()}")
    if given["out"]:
        comparison.save(given["out"], overwrite=given["overwrite"])
        print(f"\nThe forecasts and the scores are in {given['out']}")


def audit(arguments: Sequence[str]) -> None:
    """Diagnose and correct the forecasts of any tool."""
    parser = Parser("tsl audit", audit.__doc__)
    parser.positional("file", "a table of actuals and forecasts")
    parser.flag("--out", None, "the folder to write; a new one under runs/ if not given")
    parser.switch("--overwrite", "replace the audit in --out")
    parser.settings(AuditSettings)
    given = parser.parse(arguments)

    from tsl import auditing

    out = given["out"] or unused_folder(f"{Path(given['file']).stem}-audit")
    result = auditing.audit(
        given["file"], **{item.name: given[item.name] for item in fields(AuditSettings)}
    )
    result.save(out, overwrite=given["overwrite"])
    print(f"\n{result.summary()}\n\nThe audit is in {out}")


def correct(arguments: Sequence[str]) -> None:
    """Correct new forecasts, and learn from new actuals, with an audit's corrector."""
    parser = Parser("tsl correct", correct.__doc__)
    parser.positional("audit", "a folder that tsl audit or Corrector.save wrote")
    parser.flag("--data", None, "new forecasts, new actuals, or both")
    parser.flag("--out", None, OUT_HELP)
    parser.flag(
        "--save", None, "also write the updated corrector to this folder, which may be AUDIT"
    )
    parser.switch("--insist", INSIST_HELP)
    parser.flag("--head", None, "your own head again, as file.py:name, if the audit had one")
    given = parser.parse(arguments)
    if not given["data"]:
        raise InputError("There is nothing to correct; name the new rows with --data.")
    data, out = (given[name] and Path(given[name]).expanduser() for name in ("data", "out"))
    check_out(out, data)
    from datamodules.exporting import writer_for
    from tsl.corrector import Corrector

    with held_if_saved(given["audit"], given["save"]):
        corrector = Corrector.load(given["audit"], given["head"])
        frame = corrector._take(data, correcting=True, insist=given["insist"])
        if out and frame is not None:
            writer_for(out)(frame, out)
        if given["save"]:
            corrector.save(given["save"])
    if frame is None and out:
        kept = "Its actuals are saved" if given["save"] else "Its actuals are not kept"
        raise InputError(
            f"{data.name}: has no forecasts to correct, so {out} was not written. {kept}; leave "
            "out --out for a file of actuals alone."
        )
    if frame is None:
        print("Took in the actuals." + " Without --save they are not kept." * (not given["save"]))
    else:
        print(f"Wrote {len(frame):,} forecasts to {out}" if out else frame.to_string(index=False))


def inspect(arguments: Sequence[str]) -> None:
    """Show how a file is read, and the flags that would change it."""
    parser = Parser("tsl inspect", inspect.__doc__)
    parser.positional("file", "a table, a folder of tables or a benchmark")
    parser.settings(DataOptions)
    given = parser.parse(arguments)
    from datamodules.inspection import inspection

    print(
        inspection(
            given["file"],
            DataOptions(**{item.name: given[item.name] for item in fields(DataOptions)}),
        )
    )


def study(arguments: Sequence[str]) -> None:
    """Run a grid or a search of runs, and tabulate it. The same command resumes it."""
    parser = Parser("tsl study", study.__doc__)
    parser.positional("plan", "the study's YAML file")
    parser.flag("--out", None, "the study's folder; runs/NAME if not given")
    parser.flag("--engine", None, "local, ray, slurm or submitit-local; overrides the file")
    parser.flag("--workers", None, "runs at a time; overrides the file")
    given = parser.parse(arguments)

    from tsl.studies.plan import read_plan
    from tsl.studies.running import run_study

    plan = read_plan(Path(given["plan"]), {k: given[k] for k in ("engine", "workers") if given[k]})
    out = Path(given["out"] or Path("runs", Path(given["plan"]).stem))
    try:
        print(f"\n{run_study(plan, out)}\nThe study is in {out}")
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command goes on from there.") from None


COMMANDS: dict[str, Callable[[Sequence[str]], None]] = {
    "train": train,
    "forecast": forecast,
    "monitor": monitor,
    "compare": compare,
    "audit": audit,
    "correct": correct,
    "inspect": inspect,
    "study": study,
}


class Notes(logging.StreamHandler):
    """A command may forecast several times, as for its report, and gives each warning once."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self.warnings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message in self.warnings:
            return
        if record.levelno >= logging.WARNING:
            self.warnings.add(message)
        super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        if isinstance(sys.exception(), BrokenPipeError):  # the run goes on unheard
            discard(self.stream)
        else:
            super().handleError(record)


def discard(stream: TextIO) -> None:
    """Or Python would fail once more, when it flushes the stream at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def terminate_with_143() -> Any:
    """Have SIGTERM unwind the stack, so that no half-written file stays. Return the old handler."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
    ):
        return None
    return signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))


def one_line_for(error: Exception) -> str | None:
    """Return None for a fault of tsl's own, which keeps its traceback."""
    if ran_out_of_memory(error):
        return (
            "Out of memory; use fewer series or rows, a shorter "
            "--horizon, fewer --jobs, or a larger machine."
        )
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return f"{error.strerror}; make room, and run the command again."
    return str(error) if isinstance(error, InputError) else None


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        lines = (f"  {key:9} {command.__doc__}" for key, command in COMMANDS.items())
        print("usage: tsl COMMAND [--help]\n", *lines, sep="\n")
        return 0
    stdout: Any = sys.stdout
    if hasattr(stdout, "reconfigure"):
        stdout.reconfigure(errors="backslashreplace")  # ids may not fit the terminal's encoding
    handler, level = Notes(sys.stderr), log.level  # stdout holds the result, and may be piped on
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    earlier = terminate_with_143()
    try:
        if name not in COMMANDS:
            raise InputError(f'There is no command "{name}"; use {", ".join(COMMANDS)}.')
        COMMANDS[name](rest)
        stdout.flush()
    except BrokenPipeError:  # piped into `head`; the files are written by now
        discard(stdout)
    except Exception as error:
        message = one_line_for(error)
        if message is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print(f"Stopped. {interrupt}".strip(), file=sys.stderr)
        return 130
    finally:
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True
    return 0


def quiet_about_a_full_disk(failure: threading.ExceptHookArgs) -> None:
    """TensorBoard's thread fails first, and hands its error to the main one, which tells it."""
    if getattr(failure.exc_value, "errno", None) not in NO_ROOM:
        threading.__excepthook__(failure)


def run(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run as a process of its own. Its millions of imported objects need no garbage collection."""
    gc.set_threshold(100_000, 50, 100)
    threading.excepthook = quiet_about_a_full_disk
    code = main(arguments)
    gc.freeze()
    sys.exit(code)
