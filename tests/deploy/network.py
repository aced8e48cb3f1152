"""Hosts of a test's own: network namespaces on a bridge, which is in a namespace too.

Nothing is added to this machine's own network, and no host has a route out.
"""

import subprocess
import uuid


def _run(*command, **options):
    subprocess.run(command, check=True, capture_output=True, **options)


class Network:
    def __init__(self, hosts):
        self._prefix = f"dfbm-{uuid.uuid4().hex[:8]}"
        self.addresses = {host: f"10.77.0.{n}" for n, host in enumerate(hosts, 1)}
        self._made = []

    def on(self, host, *command):
        """The command, as run on a host."""
        return ["ip", "netns", "exec", f"{self._prefix}-{host}", *map(str, command)]

    def _ip(self, host, line):
        _run("ip", "-n", f"{self._prefix}-{host}", *line.split())

    def build(self):
        for host in ("switch", *self.addresses):
            _run("ip", "netns", "add", f"{self._prefix}-{host}")
            self._made.append(f"{self._prefix}-{host}")
        self._ip("switch", "link add br0 up type bridge")
        for host, address in self.addresses.items():
            peer = f"peer name eth0 netns {self._prefix}-{host}"
            self._ip("switch", f"link add to-{host} type veth {peer}")
            self._ip("switch", f"link set to-{host} master br0 up")
            self._ip(host, f"address add {address}/24 dev eth0")
            self._ip(host, "link set eth0 up")
            self._ip(host, "link set lo up")

    def cut(self, host):
        """Drop all its packets in silence, as a broken link does."""
        chains = (
            f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; }}"
            for hook in ("input", "output")
        )
        rules = "table ip cut {\n" + "\n".join(chains) + "\n}\n"
        _run(*self.on(host, "nft", "-f", "-"), input=rules, text=True)

    def let_through(self, host, other):
        """Mend its link to one other host."""
        for rule in ("input ip saddr", "output ip daddr"):
            _run(*self.on(host, "nft", f"add rule ip cut {rule} {self.addresses[other]} accept"))

    def heal(self, host):
        _run(*self.on(host, "nft", "delete", "table", "ip", "cut"))

    def remove(self):
        for name in self._made:
            _run("ip", "netns", "delete", name)
