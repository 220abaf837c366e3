#!/bin/sh
# Builds an aarch64 Python with our dependencies in FOLDER, and FOLDER/python, which runs it under qemu-user.
#
#     tests/machines/aarch64.sh FOLDER
#
# It needs Debian 12 or later with the package qemu-user. It needs no root, and changes nothing outside FOLDER.
set -eu
command -v qemu-aarch64 >/dev/null || { echo "install Debian's qemu-user first" >&2; exit 1; }
mkdir -p "$1/apt/lists/partial" "$1/apt/archives/partial" "$1/root"
folder=$(cd "$1" && pwd)

# apt with a state of its own fetches Debian's arm64 packages, which are only unpacked.
: >"$folder/apt/status"
apt() {
    apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)" \
        -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status" -o Dir::Cache="$folder/apt" "$@"
}
apt update || true # A source that has no arm64 packages is of no concern.
apt install --yes --download-only --no-install-recommends python3 libstdc++6
for package in "$folder"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$folder/root"; done
[ -e "$folder/root/lib" ] || ln -s usr/lib "$folder/root/lib"
version=$(readlink "$folder/root/usr/bin/python3" | sed 's/python//')

"${PYTHON:-python3}" -m pip install --quiet --upgrade --target "$folder/packages" --only-binary :all: \
    --python-version "$version" --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 \
    --no-compile . pytest scikit-image xarray
rm -r "$folder/packages/tiledenoise" # The tests import the working copy.
"${PYTHON:-python3}" -m compileall -q -x '/tests/' "$folder/packages" "$folder/root/usr/lib/python$version" || true

# The Neoverse N1 is the core of AWS Graviton 2 and Ampere Altra. With -0, sys.executable is this script.
cat >"$folder/python" <<END
#!/bin/sh
export PYTHONHOME="$folder/root/usr" PYTHONPATH="$folder/packages\${PYTHONPATH:+:\$PYTHONPATH}"
export TILEDENOISE_CACHE="\${TILEDENOISE_CACHE:-$folder/cache}"
unset OPENBLAS_CORETYPE
exec qemu-aarch64 -cpu neoverse-n1 -L "$folder/root" -0 "\$0" "$folder/root/usr/bin/python$version" "\$@"
END
chmod +x "$folder/python"
