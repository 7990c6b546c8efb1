"""Measures a function over a grid of arguments, resumably, and shows the means as a table."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import resources, scenarios, tables
from benchmarks.store import Row, Store
from benchmarks.study import Context, Study

SEEDS = (0, 1, 2)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """``measure(context, **key)`` gives a row for each key in the product of ``grid``. A quick run takes the first."""

    name: str
    measure: Callable[..., Row]
    grid: Mapping[str, Sequence[Any]]
    rows: Sequence[str]  # the keys that make a line of the table; the rest are averaged over
    formats: Mapping[str, str] = field(default_factory=dict)  # by field, of the columns
    across: str | None = None  # a key that makes the columns instead; the fields then share each cell
    skip: Callable[..., bool] = lambda **_: False  # says which keys of the grid are not measured
    timed: bool = False  # measure each row in a fresh process with one thread

    def run(self, context: Context) -> None:
        store = Store(context.results, self.name)
        if context.redo:
            store.discard()
        for values in product(*(options[:1] if context.quick else options for options in self.grid.values())):
            if store.has(**(key := dict(zip(self.grid, values)))) or self.skip(**key):
                continue
            try:
                row = (resources.in_fresh_process if self.timed else _call)(_measure, self.measure, context, key)
            except scenarios.MissingData as error:
                print(f"{self.name} {key}: skipped, {error}", flush=True)
                continue
            store.put(key, row)
            print(self.name, key, {name: row[name] for name in self.formats if name in row}, flush=True)

    def table(self, results: Path) -> str | None:
        store, lines = Store(results, self.name), []
        for values in product(*(self.grid[name] for name in self.rows)):
            if found := store.rows(**dict(zip(self.rows, values))):
                if self.across is None:
                    cells = [mean_of(found, name, form) for name, form in self.formats.items()]
                else:
                    parts = [[row for row in found if row[self.across] == value] for value in self.grid[self.across]]
                    cells = [" ".join(mean_of(part, *item) for item in self.formats.items()).strip() for part in parts]
                lines.append([*values, *cells])
        header = self.formats if self.across is None else self.grid[self.across]
        return tables.markdown([*self.rows, *map(str, header)], lines) if lines else None


def study(name: str, summary: str, sweeps: Sequence[Sweep], more_tables: Any = (), **extras: Any) -> Study:
    def run(context: Context, arguments: Namespace) -> None:
        for sweep in sweeps:
            if not arguments.only or sweep.name in arguments.only:
                sweep.run(context)

    return Study(
        name=name,
        summary=summary,
        run=run,
        add_arguments=lambda parser: parser.add_argument("--only", nargs="+", choices=[s.name for s in sweeps]),
        tables={sweep.name: sweep.table for sweep in sweeps if sweep.formats} | dict(more_tables),
        **extras,
    )


def _call(function: Callable[..., Row], *arguments: Any) -> Row:
    return function(*arguments)


def _measure(function: Callable[..., Row], context: Context, key: Row) -> Row:
    return function(context, **key)


def mean_of(rows: list[Row], name: str, form: str) -> str:
    values = [row[name] for row in rows if row.get(name) is not None]
    return form.format(np.mean(values)) if values else ""
