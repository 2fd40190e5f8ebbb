#!/usr/bin/env bash
# oci.sh DIRECTORY NAME:TAG ARCHIVE USER PROGRAM: packs a directory as an OCI archive of one layer.
# The image runs PROGRAM as USER. The same files give the same bytes.
set -euo pipefail
directory=$1 name=$2 archive=$3 user=$4 program=$5

part='[a-z0-9]+([._-]+[a-z0-9]+)*'
if ! [[ $name =~ ^([A-Za-z0-9.-]+(:[0-9]+)?/)?$part(/$part)*:[A-Za-z0-9_][A-Za-z0-9_.-]*$ ]]; then
  echo "\"$name\" is no image's name and tag, such as example.com/outrigger:0.1.0" >&2
  exit 2
fi
# containerd finds an image only under the full name that the kubelet asks for.
if [[ $name != */* ]]; then
  name=docker.io/library/$name
elif [[ ${name%%/*} != *[.:]* && $name != localhost/* ]]; then
  name=docker.io/$name
fi
architecture=$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')

layout=$(mktemp -d)
trap 'rm -rf "$layout"' EXIT
mkdir -p "$layout/blobs/sha256"

pack() {
  tar --create --sort=name --mtime=@0 --owner=0 --group=0 --numeric-owner --directory "$@"
}

# Stores standard input as a blob, and prints its hash.
store() {
  local hash
  hash=$(tee "$layout/new" | sha256sum | cut -d' ' -f1)
  mv "$layout/new" "$layout/blobs/sha256/$hash"
  echo "$hash"
}

# descriptor TYPE HASH: the fields by which one blob refers to another.
descriptor() {
  printf '"mediaType": "application/vnd.oci.image.%s", "digest": "sha256:%s", "size": %s' \
    "$1" "$2" "$(stat --format=%s "$layout/blobs/sha256/$2")"
}

layer=$(pack "$directory" . | store)
config=$(
  store <<EOF
{"architecture": "$architecture", "os": "linux",
 "config": {"User": "$user", "Entrypoint": ["$program"],
  "Env": ["PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$layer"]}}
EOF
)
manifest=$(
  store <<EOF
{"schemaVersion": 2, "mediaType": "application/vnd.oci.image.manifest.v1+json",
 "config": {$(descriptor config.v1+json "$config")},
 "layers": [{$(descriptor layer.v1.tar "$layer")}]}
EOF
)
cat >"$layout/index.json" <<EOF
{"schemaVersion": 2, "manifests": [{$(descriptor manifest.v1+json "$manifest"), "annotations": {
  "io.containerd.image.name": "$name", "org.opencontainers.image.ref.name": "${name##*:}"}}]}
EOF
echo '{"imageLayoutVersion": "1.0.0"}' >"$layout/oci-layout"
# This is what `docker load` reads.
cat >"$layout/manifest.json" <<EOF
[{"Config": "blobs/sha256/$config", "RepoTags": ["$name"], "Layers": ["blobs/sha256/$layer"]}]
EOF
pack "$layout" --mode=u=rwX,go=rX --file "$archive" blobs index.json manifest.json oci-layout
