"""A machine under QEMU, with Debian's kernel, whose NIC is on the test's link."""
import re
import shutil
import subprocess
from pathlib import Path

from . import PEERS, wait_until

KERNEL = PEERS / "guest-kernel"
SLOW = 300  # seconds; there is no KVM


def make_initramfs(folder, init, modules, files=None, texts=None):
    """`files` and `texts` are by their names in the guest. `modules` are patterns of file names."""
    root = folder / "initramfs-root"
    for name in ("proc", "sys", "dev", "bin"):
        (root / name).mkdir(parents=True)
    files = {"bin/busybox": next((PEERS / "busybox").rglob("bin/busybox")), **(files or {}),
             **{str(module.relative_to(KERNEL)).removeprefix("usr/"): module
                for pattern in modules for module in KERNEL.rglob(f"{pattern}.ko*")}}
    for name, source in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, root / name)
    for name, text in (texts or {}).items():
        (root / name).write_text(text)
    (root / "init").write_text("#!/bin/busybox sh\n/bin/busybox --install -s /bin\n"
                               "mount -t proc proc /proc; mount -t sysfs sysfs /sys\n"
                               f"mount -t devtmpfs dev /dev; depmod\n{init}")
    (root / "init").chmod(0o755)
    subprocess.run("find . | bin/busybox cpio -o -H newc >../initramfs", shell=True, cwd=root,
                   check=True, capture_output=True)
    return folder / "initramfs"


def with_libraries(*programs):
    """For make_initramfs(). Each program is in /usr/bin, beside busybox's in /bin."""
    files = {}
    for program in map(shutil.which, programs):
        files[f"usr/bin/{Path(program).name}"] = program
        for library in re.findall(r"(/\S+) \(0x", subprocess.check_output(["ldd", program], text=True)):
            files[library[1:]] = library
    return files


class Guest:
    """Its network backend is "wire", and a shell must read its serial port."""

    def __init__(self, network, initramfs, kernel_options, tap_options, *devices, tap="guest0"):
        # Nehalem is the oldest processor that quicedge runs on.
        self.process = network.client.start(
            "qemu-system-x86_64", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
            "-machine", "q35,kernel-irqchip=split", "-cpu", "Nehalem", "-smp", 2, "-m", 1536,
            "-netdev", f"tap,id=wire,ifname={tap},script=no,downscript=no,{tap_options}", *devices,
            "-kernel", next(KERNEL.glob("boot/vmlinuz-*")), "-initrd", initramfs,
            "-append", f"console=ttyS0 quiet panic=-1 {kernel_options}", stdin=subprocess.PIPE)
        wait_until(lambda: tap in network.client.run("ip", "link").stdout, "QEMU's tap")
        network.client.ip(f"link set {tap} master eth0 up")

    @property
    def log(self):
        return self.process.log

    def wait_for(self, text, count=1):
        wait_until(lambda: self.log.count(text) >= count or self.process.poll() is not None, text, SLOW)
        assert self.log.count(text) >= count

    def type(self, line):
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()

    def run(self, command, status=0):
        """Returns its output."""
        start = len(self.log)
        self.type(f"echo began $((1+1)); {command}; echo finished $?")
        done = wait_until(lambda: re.search(r"(?s)began 2(.*)finished (\d+)\s", self.log[start:]),
                          command, SLOW)
        assert int(done[2]) == status, done[0]
        return done[1].strip()
