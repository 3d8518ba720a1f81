"""The package is laid out as docs/architecture.md says."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "blitz_ooc"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def layers():
    """Return the row, from the top, of each package and module in the page's table."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.partition("| Package |")[2].split("\n\n")[0], re.M)
    return {name: row for row, cell in enumerate(rows) for name in re.findall(r"`(\w+)", cell)}


def imports_of(tree):
    """Yield the dotted names, below the package, that a module imports anywhere."""
    for node in nodes(tree, ast.Import, ast.ImportFrom):
        for alias in node.names:
            first, _, rest = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").partition(".")
            if first == "blitz_ooc":
                yield rest


def test_a_package_imports_only_from_the_rows_below_its_own():
    row_of, upward = layers(), []
    bottom = max(row_of.values()) + 1
    for path, tree in TREES.items():
        own = path.parts[0].removesuffix(".py")
        assert own in (*row_of, "runtime") or len(path.parts) == 1, f"{own}/ has no row"
        for other in {name.partition(".")[0] for name in imports_of(tree)}:
            if not own.startswith("__") and row_of.get(other, bottom) < row_of.get(own, bottom):
                upward.append(f"{path} imports {other}")
    assert upward == []
