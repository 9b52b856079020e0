# Sourced by scripts/start and scripts/test, from the root of the checkout.

say() {
  printf '%s\n' "$*" >&2
}

require_node() {
  if ! node -e 'const [a, b] = process.versions.node.split(".").map(Number); process.exit(a * 100 + b < 2019 ? 1 : 0)' 2>/dev/null; then
    say 'scarfs needs Node 20.19 or later.'
    exit 1
  fi
}

# Each argument is PACKAGE or PACKAGE:PROGRAM. A program on the PATH stands in for its package.
install_missing() {
  missing=
  for need in "$@"; do
    case $need in
      *:*) command -v "${need#*:}" >/dev/null && continue ;;
      *) dpkg-query -W -f '${Status}' "$need" 2>/dev/null | grep -q 'ok installed' && continue ;;
    esac
    missing="$missing ${need%%:*}"
  done
  [ -n "$missing" ] || return 0
  if ! command -v apt-get >/dev/null; then
    say "There is no apt-get here. If a step fails, install what Debian calls:$missing"
    return 0
  fi
  as_root=
  [ "$(id -u)" = 0 ] || as_root=sudo
  say "Installing with apt-get${as_root:+, through sudo}:$missing"
  # One source that does not answer need not stop the install.
  $as_root apt-get update -qq >&2 || true
  if ! $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing </dev/null >&2; then
    say "That failed. As root, run: apt-get install$missing"
    exit 1
  fi
}

# Installs the Node packages if they are missing, stale or built for another Node, then compiles.
build() {
  if ! node scripts/check-modules.js; then
    if [ -L node_modules ]; then
      say 'node_modules is out of date, and is a link to a folder that npm ci would empty. Update that folder first.'
      exit 1
    fi
    say 'Installing the Node packages with npm ci. Compiling SQLite can take two minutes.'
    npm ci --include=dev --ignore-scripts=false --no-audit --no-fund >&2
  fi
  node scripts/build.js
}

TO_BUILD='gcc:cc g++:c++ make:make python3:python3 fuse3:fusermount3'
