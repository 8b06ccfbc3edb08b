"""Results that survive an interruption, and the tables made from them."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, help="the folder of public data; see docs/data.md")
    options.add_argument("--work", type=Path, default=Path("runs"), help="for results so far")
    options.add_argument("--write", action="store_true", help="also put the tables in docs/")
    return options


def remembered(folder: Path, key: str, compute: Callable[[], Any]) -> Any:
    """One file per result, so that a run resumes where it stopped. Delete the folder to redo."""
    path = folder / f"{key}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f"{key}.partial"
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    return json.loads(path.read_text())


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, text: str, write: bool) -> None:
    """Print a table and, if asked, put it between the markers of that name in the docs."""
    print(f"\n{name}\n\n{text}", flush=True)
    if not write:
        return
    block = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    pages = [
        page
        for page in (*ROOT.glob("docs/**/*.md"), *ROOT.glob("checkpoints/*.md"))
        if block.search(page.read_text())
    ]
    if not pages:
        raise SystemExit(f"no page in docs/ has the marker <!-- {name} -->")
    for page in pages:
        page.write_text(block.sub(lambda _: text + "\n", page.read_text(), count=1))
