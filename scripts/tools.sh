# shellcheck shell=bash
# Installs what the checks and benchmarks need. Source it from the repository's root.

# need_debian COMMAND:PACKAGE...: installs the packages whose commands are missing.
need_debian() {
  local pair missing=() as_root=()
  for pair in "$@"; do
    PATH="$PATH:/usr/sbin" command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || as_root=(sudo)
  echo "Installing ${missing[*]}" >&2
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# need_conda PACKAGE...: installs conda-forge's programs that Debian lacks, and puts them on PATH.
need_conda() {
  local prefix="$PWD/target/conda" verb=create
  if ! command -v micromamba >/dev/null; then
    echo "Install micromamba first: it fetches $* from conda-forge" >&2
    return 1
  fi
  [[ ! -d $prefix/conda-meta ]] || verb=install
  micromamba "$verb" --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$@"
  PATH="$prefix/bin:$PATH"
}

# need_python REQUIREMENTS...: installs them into a virtual environment, and puts that on PATH.
need_python() {
  local file venv="$PWD/target/venv"
  [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
  for file in "$@"; do
    "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$file"
  done
  PATH="$venv/bin:$PATH"
}

# build_spring TRAIN...: builds the Spring apps. It also runs Checkstyle, and javac's own warnings.
build_spring() {
  local train
  need_debian javac:default-jdk-headless mvn:maven
  for train in "$@"; do
    # A short build is over before the optimising compiler pays.
    MAVEN_OPTS="${MAVEN_OPTS:-} -XX:TieredStopAtLevel=1 -XX:+UseSerialGC" \
      mvn --quiet --batch-mode --file tests/interop/spring --activate-profiles "$train" package
  done
}
