#!/usr/bin/env bash
# root.sh PROGRAM DIRECTORY [capture]: lays out all that an image holds. That is the program, its
# libraries, and this system's trusted certificates and time zones. `capture` adds its iptables.
set -euo pipefail
root=$2

# add_libraries FILE...: copies the libraries that they need.
add_libraries() {
  local library
  # A static program needs none.
  for library in $({ ldd "$@" 2>/dev/null || true; } | grep $'^\t' | grep -o '/[^ ]*' | sort -u); do
    install -D -m 755 "$library" "$root$library"
  done
}

# need PATH PACKAGE
need() {
  [[ -e $1 ]] || { echo "The image needs $1; install the package $2" >&2 && exit 1; }
}

umask 022
need /etc/ssl/certs/ca-certificates.crt ca-certificates
need /usr/share/zoneinfo/UTC tzdata
install -D -m 755 "$1" "$root/usr/local/bin/outrigger"
add_libraries "$1"
install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/ca-certificates.crt"
echo 'outrigger:x:15001:15001::/:/usr/local/bin/outrigger' >"$root/etc/passwd"
tar --create --directory / --exclude=posix --exclude=right --exclude=localtime usr/share/zoneinfo |
  tar --extract --no-same-owner --directory "$root"

[[ ${3:-} == capture ]] || exit 0
need /usr/sbin/xtables-nft-multi iptables
# Which of the two works depends on the node's kernel.
for variant in nft legacy; do
  program=/usr/sbin/xtables-$variant-multi
  [[ -e $program ]] || continue
  install -D -m 755 "$program" "$root$program"
  add_libraries "$program"
  for name in ip{,6}tables-"$variant"{,-save,-restore}; do
    ln -sf "${program##*/}" "$root/usr/sbin/$name"
  done
done
for name in ip{,6}tables{,-save,-restore}; do
  ln -sf xtables-nft-multi "$root/usr/sbin/$name"
done
extensions=$(dirname "$(find /usr/lib* -maxdepth 3 -name libxt_owner.so -print -quit)")
need "$extensions/libxt_owner.so" iptables
cp --recursive --parents "$extensions" "$root"
add_libraries "$extensions"/*.so
mkdir -p "$root/run"
