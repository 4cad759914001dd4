# Sourced by the other scripts. `prepare EXTRA` makes .venv match pyproject.toml, with that extra.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin
# Most installed modules are never imported, so Python compiles each on first use, instead of pip.
unset PYTHONDONTWRITEBYTECODE

prepare() {
    local extra=${1:-} stamp=$root/.venv/installed-${1:-base}.toml
    cmp -s "$root/pyproject.toml" "$stamp" && return
    [ -x "$bin/pip" ] || "${PYTHON:-python3}" -c '
import sys
if not (3, 11) <= sys.version_info < (3, 14):
    sys.exit("grabi needs Python 3.11 to 3.13, not %d.%d. Name another in PYTHON." % sys.version_info[:2])'
    echo "Installing grabi and its dependencies into $root/.venv" >&2
    [ -x "$bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    "$bin/pip" install --quiet --no-compile torch==2.13.0 >&2
    # pip uses one core, so another compiles the two largest packages meanwhile.
    "$bin/python" -m compileall -qq -x /testing/ "$root"/.venv/lib/*/site-packages/{torch,sympy} &
    "$bin/pip" install --quiet --no-compile --editable "$root${extra:+[$extra]}" >&2
    wait $! || true  # torch has a few files for newer versions of Python
    cp "$root/pyproject.toml" "$stamp"
}
