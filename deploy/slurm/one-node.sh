#!/bin/bash
# Start a one-node SLURM, run a command beside it, and stop it again.
#
# It has its own configuration and state in a temporary folder, and its own namespaces: the network
# is a private loopback, and no daemon or job outlives the command.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

refuse() { echo "one-node.sh: $*" >&2; exit 2; }

if [[ $$ != 1 || -z ${ONE_NODE_STATE:-} ]]; then
    (($#)) || refuse "give a command to run, such as bash"
    ((EUID == 0)) || refuse "slurmd and the namespaces need root"
    for program in slurmctld slurmd sbatch munged ip unshare; do
        command -v $program >/dev/null ||
            refuse "$program is missing: apt-get install slurm-wlm munge iproute2"
    done
    ONE_NODE_STATE=$(mktemp -d /tmp/slurm.XXXXXX) # short, for the sockets in it
    export ONE_NODE_STATE
    trap 'rm -rf "$ONE_NODE_STATE"' EXIT
    unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$@"
    exit
fi

state=$ONE_NODE_STATE
chmod 755 "$state" # munged insists
hostname localhost # the daemons bind the address of this name
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes IPv4 to be absent

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<EOF
ClusterName=one-node
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE
EOF
printf 'CgroupPlugin=cgroup/v1\n' >"$state/cgroup.conf" # v2 would ask systemd for a scope

mkdir "$state/controller" "$state/node"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
munged --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" --log-file="$state/munged.log"
setsid slurmctld -D </dev/null &>"$state/slurmctld.log" &
setsid slurmd -D </dev/null &>"$state/slurmd.log" &

until [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; do
    if ((SECONDS > 60)); then
        tail "$state"/*.log >&2
        refuse "SLURM did not start"
    fi
    sleep 0.2
done

"$@"
exit # keeps this shell as process 1, which reaps the jobs; all else ends with it
