#!/bin/sh
# `npm run ready`: installs the reference PDS, and links the Node 24 that it needs.
set -e
node=
cmp -s package-lock.json node_modules/.installed && exit

if "$npm_node_execpath" -e 'process.exit(Number(parseInt(process.versions.node) < 24))'; then
  node=$npm_node_execpath
elif ! command -v micromamba >/dev/null; then
  echo 'The reference PDS needs Node 24. Run this with it, or install micromamba to fetch it.' >&2
  exit 1
fi

rm -rf node_modules
npm ci --force --no-audit --no-fund
if [ -z "$node" ]; then
  micromamba create --yes --quiet --prefix "$PWD/node_modules/.node" --override-channels --channel conda-forge nodejs=24
  node=../../.node/bin/node
fi
mkdir -p node_modules/node/bin
ln -s "$node" node_modules/node/bin/node
cp package-lock.json node_modules/.installed
