"""Follow a page of the manual as its reader would."""

import re
import shlex
import subprocess
from pathlib import Path

from launch import ROOT

from sparsecontrol.cli import main


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


class WalkThrough:
    """Runs a page's commands in turn, on the demos' studies with other values for some keys."""

    def __init__(self, bench, page, **values):
        self.bench, self.values = bench, values
        self.commands = "".join(blocks(ROOT / "docs" / page, "console")).splitlines()

    def take(self, expected):
        program, command, file, *flags = shlex.split(self.commands.pop(0))
        assert (program, command) == ("sparsecontrol", expected)
        return Path(file), flags

    def draw(self, *more):
        file, flags = self.take("mesh")
        assert main(["mesh", str(file), *flags, *more]) == 0
        assert Path("groups.png").stat().st_size > 5000

    def shell(self):
        subprocess.run(self.commands.pop(0), shell=True, check=True)

    def run(self, command, more="", **values):
        file, flags = self.take(command)
        if not file.exists():
            text = (ROOT / file).read_text()
            for key, value in (self.values | values).items():
                text = re.sub(rf"^{key} = .*", f"{key} = {value}", text, flags=re.M)
            file.write_text(text.replace("[placement]", "[placement]\nfloor = false") + more)
        assert main([command, str(file), *flags, "--no-mesh-check"]) == 0
        self.bench.out = Path(flags[flags.index("-o") + 1])
        return self.bench.summary()
