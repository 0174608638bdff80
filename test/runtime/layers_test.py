#!/usr/bin/python3
"""The check that the build runs on includes, on small trees of its own. The argument is the script."""
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

CHECK = sys.argv.pop()
TREE = {"lib/low/a.h": "#include <vector>", "lib/high/b.h": '#include "low/a.h"', "drivers/port/c.h": "",
        "app/tool/d.h": '#include "drivers/port/c.h"', "app/main.h": '#include "app/tool/d.h"',
        "test/e.h": ""}


def check(changes):
    with tempfile.TemporaryDirectory() as root:
        for name, text in (TREE | changes).items():
            Path(root, name).parent.mkdir(parents=True, exist_ok=True)
            Path(root, name).write_text(text)
        done = subprocess.run([CHECK, "--root", root, "--stamp", f"{root}/stamp", "lib/low", "lib/high",
                               "drivers/port", "app/tool", "app"], capture_output=True, text=True)
        return done.returncode, Path(root, "stamp").exists(), done.stderr


class Layers(unittest.TestCase):
    def test_includes_that_point_down_pass(self):
        self.assertEqual(check({}), (0, True, ""))

    def test_an_include_that_points_up_is_refused_with_its_place(self):
        for file, header in [("lib/low/a.h", '"high/b.h"'), ("lib/low/part/f.cc", "<high/b.h>"),
                             ("lib/low/a.h", '"../high/b.h"'), ("lib/high/b.h", '"drivers/port/c.h"'),
                             ("app/tool/d.h", '"app/main.h"'), ("app/main.h", '"test/e.h"')]:
            with self.subTest(file=file, header=header):
                status, stamped, errors = check({file: f"\n#include {header}"})
                self.assertEqual((status, stamped), (1, False))
                self.assertIn(f"{file}:2: ", errors)

    def test_a_folder_must_be_declared(self):
        self.assertIn("lib/new/g.h: its folder is not a layer", check({"lib/new/g.h": ""})[2])


unittest.main()
