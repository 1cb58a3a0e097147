"""The package's layers, and the names that users rely on."""

import ast
import importlib.util
from collections import Counter
from pathlib import Path

import dualres_bids

ROOT = Path(dualres_bids.__file__).parent
LAYERS = [
    *("version", "errors", "notices", "options", "signals", "files", "text"),
    *("workers", "resources", "processes", "robust", "geometry", "model"),
    *(
        "preprocess",
        "images",
        "clinical",
        "datasets",
        "simulation",
        "scanner",
        "records",
        "reports",
        "steps",
        "stages",
        "pipeline",
        "exam",
    ),
    *("interfaces", "workflows", "commands", "api", "cli"),
]


def imports(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_from_those_above_it():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        layer = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        used = {name.split(".")[1] for name in imports(path) if name.startswith("dualres_bids.")}
        assert used <= {"__version__", *LAYERS[: layer + 1]}, path


def test_geometry_and_the_model_touch_no_files():
    for path in [*(ROOT / "geometry").rglob("*.py"), *(ROOT / "model").rglob("*.py")]:
        banned = ("nibabel", "pathlib", "os", "dualres_bids.files", "dualres_bids.text")
        assert not [name for name in imports(path) if name.startswith(banned)], path
        calls = [n.func for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call)]
        assert not {getattr(call, "id", "") for call in calls} & {"print", "open"}, path


def test_any_stands_only_where_values_go_by_name():
    json = {"text.py", "datasets/layout/index.py", "records/codec.py", "records/store.py"}
    by_name = {"steps/__init__.py", "stages.py", "pipeline.py"}
    for path in ROOT.rglob("*.py"):
        name = path.relative_to(ROOT).as_posix()
        if "typing.Any" in imports(path):
            assert name in json | by_name or name.startswith(
                ("api/", "cli/", "commands/", "interfaces/", "workflows/")
            ), name


def test_the_tests_mirror_the_source():
    def folders(root):
        return {path.parent.relative_to(root).as_posix() for path in root.rglob("__init__.py")}

    extra = {"released", "benchmarks", "validation", "deployment"}
    assert folders(Path(__file__).parent) - extra == folders(ROOT)


def test_no_product_hides_a_branch():
    """Write ``[x] if c else []``, and not ``[x] * bool(c)``."""
    sequences, truths = (ast.List, ast.Tuple, ast.JoinedStr), (ast.Compare, ast.BoolOp, ast.UnaryOp)
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
                words = isinstance(getattr(node.left, "value", None), str)
                hidden = (words or isinstance(node.left, sequences)) and isinstance(
                    node.right, truths
                )
                assert not (hidden or ast.unparse(node.right).startswith("bool(")), (
                    path,
                    node.lineno,
                )


def test_no_two_public_classes_have_one_name():
    statements = [node for path in ROOT.rglob("*.py") for node in ast.parse(path.read_text()).body]
    counts = Counter(node.name for node in statements if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1 and name[0] != "_"] == []
