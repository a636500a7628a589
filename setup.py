"""Hand the facts in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import setup

parser = ConfigParser()
parser.read(Path(__file__).with_name("settings.ini"), encoding="utf-8")
settings = parser["DEFAULT"]
genetics, course, dev = (settings[f"{extra}_requirements"].split() for extra in ("genetics", "course", "dev"))

setup(
    description=settings["description"],
    author=settings["author"],
    license_expression=settings["license"],
    install_requires=settings["requirements"].split(),
    extras_require={"genetics": genetics, "course": course, "dev": genetics + course + dev},
)
