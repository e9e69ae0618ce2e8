import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_class_name_means_two_things():
    homes = defaultdict(list)
    for marker in ROOT.glob("*/py.typed"):
        for path in marker.parent.rglob("*.py"):
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.ClassDef):
                    homes[node.name].append(path)
    assert "Fleet" in homes
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
