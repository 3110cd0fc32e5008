"""A blind benchmark of `valid` and `std`, for every inverse and fit.

It runs the chosen methods and stores their rows. `--table` prints all that are stored, and with
`--page docs/trust.md` also rewrites the tables of that page.
"""

import argparse
import dataclasses
import json
import re
import time
from pathlib import Path

import jax

from experiments import _trust
from experiments._harness import print_table
from experiments._trust import CONDITIONS, Scores, tools
from experiments._trust.tables import Rows, percent, with_tables
from jaxinv.io._config import read_config


@dataclasses.dataclass
class Config:
    tuning_seed: int  # the first of those on which constants may be chosen
    report_seed: int  # the first of those that are reported
    results: str  # the folder of stored rows


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--module", default="", help="run only _trust/cases_MODULE.py")
    parser.add_argument("--methods", default="", help="a regular expression for their names")
    parser.add_argument("--conditions", default="", help="likewise; it may name a group, 1 to 5")
    parser.add_argument("--media", type=int, help="for each row, in place of the method's number")
    parser.add_argument("--tune", action="store_true", help="use the tuning seeds; store nothing")
    parser.add_argument("--results", type=Path, help="in place of the config's folder")
    parser.add_argument("--table", action="store_true", help="run nothing; print the stored rows")
    parser.add_argument("--page", type=Path, help="with --table: rewrite this page's tables")
    options = parser.parse_args()
    if options.page and not (options.table and options.page.is_file()):
        parser.error("--page needs --table, and a file that exists")
    return options


def store(folder: Path, method: str, condition: str, scores: Scores) -> None:
    path = folder / (re.sub(r"\W+", "_", method) + ".json")
    rows = json.loads(path.read_text())["rows"] if path.exists() else {}
    folder.mkdir(parents=True, exist_ok=True)
    rows[condition] = scores._asdict()
    path.write_text(json.dumps({"method": method, "rows": rows}, indent=1))


def stored(folder: Path) -> Rows:
    files = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
    files.sort(key=lambda file: file["method"])
    return {f["method"]: {name: Scores(**row) for name, row in f["rows"].items()} for f in files}


def cells(scores: Scores) -> list[str]:
    errors = [percent(error, ".3g") for error in (scores.error, scores.start_error)]
    return [
        *errors,
        percent(scores.trusted),
        percent(scores.covered),
        percent(scores.silent, ".1f"),
    ]


def print_rows(rows: Rows) -> None:
    header = ["method", "condition", "media", "error", "start", "trusted", "in 2 std", "silent"]
    lines = [
        [method, name, scores[name].media, *cells(scores[name])]
        for method, scores in rows.items()
        for name in CONDITIONS
        if name in scores
    ]
    print_table("All rows, in %", header, lines)


def main() -> None:
    options = arguments()
    config = read_config(options.config, Config)
    jax.config.update("jax_enable_x64", True)
    folder = options.results or Path(config.results)
    first = config.tuning_seed if options.tune else config.report_seed
    rows: Rows = {}
    for method in [] if options.table else _trust.methods(options.module):
        for name in method.conditions if re.search(options.methods, method.name) else ():
            condition = CONDITIONS[name]
            if not any(re.search(options.conditions, x) for x in (name, str(condition.group))):
                continue
            if condition.log and not tools.has_logs():
                print(f"{method.name}: no real logs, since JAXINV_TEST_DATA is not set")
                continue
            began = time.process_time()
            scores = method.run(name, range(first, first + (options.media or method.media)))
            seconds = time.process_time() - began
            print(f"{method.name}; {name}:", *cells(scores), f"({seconds:.0f} CPU s)", flush=True)
            rows.setdefault(method.name, {})[name] = scores
            if not options.tune:
                store(folder, method.name, name, scores)
    if options.table and not (rows := stored(folder)):
        raise SystemExit(f"No rows are stored in {folder}.")
    print_rows(rows)
    if options.page:
        page = with_tables(options.page.read_text(encoding="utf-8"), rows)
        options.page.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
