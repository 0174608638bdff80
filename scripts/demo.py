"""What scripts/demo runs. Most kernels have no AccECN, so a second appliance is the far end of the slow link.
"""
import json
import signal
import statistics
import sys
import time
from typing import Any

from rig import Appliance, Lab, Nginx, af_packet, proxy, sha256, terminate, wait_for

Settings = dict[str, Any]

RATE = "40Mbit"
FILE_SIZE = 15_000_000
URL = "http://198.18.0.1/file"
ECHO = ("198.18.0.1", 7)
PICTURE = f"""
  curl ------- aceline ======= {RATE}/s ======= aceline ------- nginx
        client  "home"          access           "edge"  server
"""

CIRCUITS = """\
Circuit ID,Circuit Name,Parent Node,IPv4,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps
101,Ada,Mast,198.18.4.1,5,1,25,5
102,Ben,Mast,198.18.4.2,5,1,25,5
"""

# The queue of the access link, and how both of its ends behave.
PLAIN: tuple[Settings, Settings] = {"aqm": "fifo"}, {"feedback": "off", "congestion": "cubic"}
L4S: tuple[Settings, Settings] = {"aqm": "dualpi2"}, {"feedback": "accecn", "congestion": "prague"}


def port(name: str, address: str, **keys: Settings) -> Settings:
    return {"name": name, "device": af_packet(name), "addresses": [address], **keys}


class Demo:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.client, server = lab.host("client"), lab.host("server")
        home, edge = lab.appliance_host("home"), lab.appliance_host("edge")
        lab.cable(self.client, "eth0", home, "lan")
        lab.cable(home, "access", edge, "access")
        lab.cable(edge, "wan", server, "eth0")
        self.client.ip("address add 198.18.0.2/24 dev eth0")
        self.client.sysctl("net.ipv4.tcp_ecn", 1)
        server.ip("address add 198.18.2.2/24 dev eth0")
        self.web = Nginx(server)
        self.original = self.web.publish("file", FILE_SIZE)
        self.appliances = [Appliance(host, config) for host, config in zip((home, edge), self.configs(*L4S))]

    def configs(self, queue: Settings, leg: Settings) -> list[Settings]:
        egress = {"rate": RATE, **queue}
        home = {"ports": [port("lan", "198.18.0.1/24"), port("access", "198.18.1.1/24", egress=egress)],
                "services": [proxy("198.18.0.1:80", "198.18.1.2:80", server="access", name="web"),
                             proxy("198.18.0.1:7", "198.18.1.2:7", server="access", name="echo")]}
        edge = {"ports": [port("access", "198.18.1.2/24", egress=egress), port("wan", "198.18.2.1/24")],
                "services": [proxy("198.18.1.2:80", "198.18.2.2:8080", client="access", name="web"),
                             terminate("198.18.1.2:7", "echo", client="access", name="echo")]}
        logs = self.lab.directory
        return [{**config, "profiles": {"access": leg}, "control": {"flow_log": str(logs / log)}}
                for config, log in ((home, "home.flows"), (edge, "edge.flows"))]

    def closed_flow(self, log: str, index: int) -> Any:
        path = self.lab.directory / log
        wait_for(lambda: path.read_text().count("\n") > index, "the flow to close")
        return json.loads(path.read_text().splitlines()[index])

    def transfer(self, index: int, upload: bool) -> None:
        copy = self.lab.directory / "copy"
        if upload:
            self.client.curl("--upload-file", copy, URL + ".up")
        else:
            self.client.curl("--output", copy, URL)
        if sha256(f"{self.original}.up" if upload else copy) != sha256(self.original):
            sys.exit("demo: the file arrived damaged")
        print(f"{'Upload' if upload else 'Download'} of {FILE_SIZE // 10**6} MB: the SHA-256 matches")
        print(f"  {'leg':8}{'feedback':10}{'Mbit/s':>7}{'CE received':>13}{'CE reported':>13}")
        home, edge = self.closed_flow("home.flows", index), self.closed_flow("edge.flows", index)
        # Of a leg to a kernel we see only our own end.
        ends = (("client", home, home["client"], home["client"]),
                ("access", home, *((edge["client"], home["server"]) if upload
                                   else (home["server"], edge["client"]))),
                ("server", edge, edge["server"], edge["server"]))
        for name, flow, receiver, sender in ends:
            moved = max(receiver["bytes_received"], sender["bytes_acknowledged"])
            print(f"  {name:8}{receiver['feedback']:10}{moved * 8e-6 / flow['age_seconds']:7.1f}"
                  f"{receiver['received']['ce_packets']:13}{sender['reported']['ce_packets']:13}")
        print()

    def latency_under_load(self, label: str, queue: Settings, leg: Settings) -> None:
        for appliance, config in zip(self.appliances, self.configs(queue, leg)):
            appliance.write_config(config)
            appliance.command("reload")
        round_trips = []
        with self.client.connect(*ECHO) as echo:
            began = time.monotonic()
            download = self.client.start(["curl", "--silent", "--noproxy", "*", "--output", "/dev/null", URL])
            while download.running():
                sent = time.monotonic()
                echo.sendall(b"?")
                if echo.recv(1) != b"?":
                    sys.exit("demo: the echo did not come back")
                round_trips.append((time.monotonic() - sent) * 1000)
                time.sleep(0.01)
        if download.wait() != 0:
            sys.exit("demo: the download failed")
        print(f"  {label:42}{statistics.median(round_trips):7.1f}{max(round_trips):8.1f}"
              f"{FILE_SIZE * 8e-6 / (time.monotonic() - began):8.1f}")


def show_subscribers(lab: Lab) -> None:
    """Ada runs six downloads and Ben one, through an inline appliance that knows their access point."""
    homes, middle, server = lab.host("homes"), lab.appliance_host("inline"), lab.host("internet")
    lab.cable(homes, "eth0", middle, "lan")
    lab.cable(middle, "wan", server, "eth0")
    homes.ip("address add 198.18.4.1/24 dev eth0", "address add 198.18.4.2/24 dev eth0")
    homes.sysctl("net.ipv4.tcp_ecn", 1)
    server.ip("address add 198.18.4.9/24 dev eth0")
    with open(Nginx(server).root / "film", "wb") as film:
        film.truncate(10**9)
    circuits, topology = lab.directory / "circuits.csv", lab.directory / "network.json"
    circuits.write_text(CIRCUITS)
    topology.write_text(json.dumps({"Mast": {"downloadBandwidthMbps": 30, "uploadBandwidthMbps": 10}}))
    appliance = Appliance(middle, {
        "ports": [{"name": name, "device": af_packet(name)} for name in ("lan", "wan")],
        "inline": {"between": ["lan", "wan"], "intercept": [{"ports": [8080]}],
                   "state_file": str(lab.directory / "split-flows")},
        "subscribers": {"port": "lan", "circuits": str(circuits), "topology": str(topology)}})
    downloads = [homes.start(["curl", "--silent", "--noproxy", "*", "--max-time", "60", "-o", "/dev/null",
                              "--interface", address, "http://198.18.4.9:8080/film"])
                 for address in ["198.18.4.1"] * 6 + ["198.18.4.2"]]
    print("\nTwo plans of 25 Mbit/s under an access point of 30. Ada runs six downloads, and Ben one.")
    time.sleep(2.5)  # the view's rates are those of the last whole second
    print("$ aceline subscribers Mast", appliance.command("subscribers", "Mast").stdout, sep="\n")
    for download in downloads:
        download.kill()
    appliance.stop()


def main() -> None:
    for stop in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    with Lab() as lab:
        print(PICTURE)
        demo = Demo(lab)
        demo.transfer(0, upload=False)
        demo.transfer(1, upload=True)
        print(f"{'Round trip of an echo during a download, ms':44}{'median':>7}{'worst':>8}{'Mbit/s':>8}")
        demo.latency_under_load("before: FIFO queue, no ECN, CUBIC", *PLAIN)
        demo.latency_under_load("after:  DualPI2 queue, AccECN, Prague", *L4S)
        for appliance in demo.appliances:
            appliance.stop()
        show_subscribers(lab)


if __name__ == "__main__":
    main()
