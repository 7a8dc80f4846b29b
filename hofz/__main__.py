from hofz.cli import run

run()
