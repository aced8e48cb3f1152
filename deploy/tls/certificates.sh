#!/bin/sh
# Make a folder with all that the members of one dask cluster need to trust each other: the
# certificate of a new authority, one key and certificate signed by it, and dask.yaml naming them.
set -eu

refuse() { echo "certificates.sh: $*" >&2; exit 2; }
quietly() { said=$("$@" 2>&1) || refuse "$said"; }

[ $# = 1 ] || refuse "give the folder to make"
[ ! -e "$1" ] || refuse "$1 exists: give a new folder"
command -v openssl >/dev/null || refuse "openssl is missing"
umask 077
mkdir -p -- "$1"
cd -- "$1"

key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
quietly openssl req -x509 $key -days 365 -subj "/CN=dfbm authority" -keyout ca.key -out ca.pem
quietly openssl req $key -subj "/CN=dfbm member" -keyout member.key -out member.csr
quietly openssl x509 -req -in member.csr -CA ca.pem -CAkey ca.key -set_serial 1 -days 365 \
    -out member.pem
rm ca.key member.csr # nobody can sign another

here=$(pwd | sed "s/'/''/g")
cat >dask.yaml <<EOF
distributed:
  comm:
    require-encryption: true
    tls:
      ca-file: '$here/ca.pem'
      scheduler: &member
        cert: '$here/member.pem'
        key: '$here/member.key'
      worker: *member
      client: *member
EOF
echo "export DASK_CONFIG=\"$PWD/dask.yaml\""
