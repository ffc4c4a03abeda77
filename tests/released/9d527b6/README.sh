python3 -m venv .venv && .venv/bin/pip install ".[data]" && .venv/bin/python -m synthdid_py demo

python3 -m venv .venv && .venv/bin/pip install -e ".[test]" && .venv/bin/python -m pytest
