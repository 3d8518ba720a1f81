"""The package is laid out as docs/explanation/architecture.md says."""

import ast
import re
from collections import Counter
from pathlib import Path

from blitz_ooc.options import LOSSES

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "blitz_ooc"
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def layers():
    """Return the row, from the top, of each package and module in the page's table."""
    page = (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8")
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
        assert own in (*row_of, "options", "runtime") or len(path.parts) == 1, f"{own}/ has no row"
        for other in {name.partition(".")[0] for name in imports_of(tree)}:
            is_below = other not in row_of or row_of[other] > row_of.get(own, bottom)
            if not (is_below or other == own or own.startswith("__")):
                upward.append(f"{path} imports {other}")
    assert upward == []


def outside(*packages):
    return {
        path: tree for path, tree in TREES.items() if path.parts[0].split(".")[0] not in packages
    }


def test_few_files_name_a_loss():
    classes, naming = {kind.__name__ for kind in LOSSES.values()}, set()
    for path, tree in outside("losses", "sklearn").items():
        texts = [each.value for each in nodes(tree, ast.Constant) if isinstance(each.value, str)]
        flags = re.findall(r"--loss ([\w-]+)", " ".join(texts))
        names = {name.rpartition(".")[2] for name in imports_of(tree)}
        if set(LOSSES) & {*texts, *flags} or classes & names:
            naming.add(path.as_posix())
    assert naming == {"options/fitting.py", "api/objective/__init__.py", "api/rehearsal.py"}


def test_few_files_read_a_penaltys_terms():
    def reads(tree):
        called = [call.func for call in nodes(tree, ast.Call)]
        read = {node.attr for node in nodes(tree, ast.Attribute) if node not in called}
        return read & {"l1", "l2", "lower", "upper", "bounds"}

    reading = [path for path, tree in outside("penalties", "constrained").items() if reads(tree)]
    assert len(reading) <= 4, reading


def test_a_fits_options_stay_at_the_top():
    for path, tree in outside("api", "cli", "sklearn").items():
        assert not {"options.FitOptions", "options.PathOptions"} & set(imports_of(tree)), path
        assert path.parts[0] == "options" or "options.fitting" not in " ".join(imports_of(tree))


def test_no_class_overrides_another_modules_private_method():
    classes = [(path, each) for path, tree in TREES.items() for each in nodes(tree, ast.ClassDef)]

    def private(node):
        names = {each.name for each in node.body if isinstance(each, ast.FunctionDef)}
        return {name for name in names if re.match("_[^_]", name)}

    def ancestors(node):
        bases = {ast.unparse(base).partition("[")[0].rpartition(".")[2] for base in node.bases}
        parents = [pair for pair in classes if pair[1].name in bases and pair[1] is not node]
        return parents + [pair for _, parent in parents for pair in ancestors(parent)]

    for path, node in classes:
        for home, ancestor in ancestors(node):
            assert home == path or not private(node) & private(ancestor), node.name


def test_a_class_name_means_one_thing():
    counts = Counter(each.name for tree in TREES.values() for each in nodes(tree, ast.ClassDef))
    repeated = {name for name, count in counts.items() if count > 1 and not name.startswith("_")}
    assert repeated == {"Iterate", "Problem"}  # These are released, in `constrained` and `farsa`.


def test_no_folder_is_a_long_flat_list():
    counts = Counter(path.parent for path in TREES if not path.name.startswith("__"))
    assert max(counts.values()) <= 15, counts


def test_the_docs_name_only_files_that_exist():
    paths = [path.as_posix() for path in (*PACKAGE.rglob("*"), *ROOT.glob("t[eo]*s/**/*"))]
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")):
        for name in re.findall(r"`([\w/]+\.py)`", page.read_text("utf-8")):
            assert any(path.endswith(f"/{name}") for path in paths), f"{page.name}: {name}"
