"""Holds a configuration, a script and their files as plain values, so that they can be changed and written."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

from ruamel.yaml import YAML

CONFIG, SCRIPT = "vpp.yaml", "script.yaml"


@dataclass(frozen=True)
class History:
    script: dict
    files: dict  # the text of each other file, by its name

    @classmethod
    def read(cls, folder):
        files = {path.name: path.read_text() for path in sorted(Path(folder).iterdir()) if path.is_file()}
        return cls(YAML(typ="base").load(files.pop(SCRIPT)), files)

    def with_steps(self, steps, duration_s=None):
        duration = self.script["duration"] if duration_s is None else f"{duration_s:g}s"
        return replace(self, script=self.script | {"duration": duration, "steps": steps})

    def used_files(self):
        """Returns the script, the configuration and the files that they name."""
        named = as_yaml(self.script) + self.files[CONFIG]
        return {SCRIPT: as_yaml(self.script)} | {n: text for n, text in self.files.items() if n in named + CONFIG}

    def write(self, folder):
        """Returns the paths of the configuration and the script."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in self.used_files().items():
            (folder / name).write_text(text)
        return folder / CONFIG, folder / SCRIPT


def as_yaml(values):
    """Puts each key on a line, and each item of a list too."""
    lines = []
    for key, value in values.items():
        if isinstance(value, list) and value:
            lines += [f"{key}:", *(f"  - {_flow(item)}" for item in value)]
        else:
            lines.append(f"{key}: {_flow(value) if isinstance(value, dict | list) else value}")
    return "\n".join(lines) + "\n"


def _flow(value):
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width, yaml.sort_base_mapping_type_on_output = True, 10_000, False
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(value, text)
    return text.getvalue().strip()
