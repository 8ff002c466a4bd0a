"""Prints the tables of docs/performance.md."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from meter import Cost, measure, time_and_memory, timed
from volumes import GIB, MIB, Workload, large_files, mounted, run, shape, small_files

LARGE = Workload("large", 4 * GIB, large_files(75))
SMALL = Workload("small", 2 * GIB, small_files(100_000))
HUGE = Workload("large at 32 GiB", 32 * GIB, large_files(75))
PAIRS = [("ext4", "xfs"), ("xfs", "ext4"), ("ext4", "btrfs")]
SCRIPTS = Path(__file__).resolve().parent.parent


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


class Bench:
    def __init__(self, binaries: Path, folder: Path) -> None:
        self.binaries, self.folder = binaries.resolve(), folder

    def convert(self, device: Path, target: str, *more: str) -> list[str | Path]:
        return [
            self.binaries / "fsxform",
            "convert",
            device,
            "--to",
            target,
            "--quiet",
            *more,
        ]

    def copy_out_and_back(self, device: Path) -> None:
        with tempfile.TemporaryDirectory(dir=self.folder) as elsewhere:
            with mounted(device, "ro") as root:
                run("cp", "-a", f"{root}/.", elsewhere)
            run("sync", "--file-system", elsewhere)
            run("mkfs.xfs", "-q", "-f", "-K", device)
            with mounted(device) as root:
                run("cp", "-a", f"{elsewhere}/.", root)

    def compare(self, workload: Workload, *, copy: bool = True) -> None:
        table(
            workload.name,
            *[
                "Run",
                "Seconds",
                "Time ratio",
                "Read",
                "Written",
                "Requests",
                "Non-sequential",
            ],
            *["Flushes", "Seconds on a spinning disk", "Extents before, after"],
            "MiB to move: planned, real",
        )

        def show(name: str, cost: Cost, used: int, *more: str) -> None:
            ratios = [
                cost.seconds / peer.seconds,
                cost.read / used,
                cost.written / used,
            ]
            row(
                *[name, f"{cost.seconds:.1f}", *(f"{ratio:.3f}" for ratio in ratios)],
                *[
                    cost.requests,
                    cost.seeks,
                    cost.flushes,
                    f"{cost.on_a_spinning_disk():.0f}",
                ],
                *(more or ["", ""]),
            )

        with workload.fresh(self.folder, "ext4") as (device, used):
            dd = [
                "dd",
                f"if={device}",
                "of=/dev/null",
                "bs=4M",
                "iflag=direct,count_bytes",
            ]
            read = measure(device, partial(run, *dd, f"count={used}"))
            peer = measure(device, partial(run, "btrfs-convert", device))
            show("btrfs-convert", peer, used)
            show("one sequential read", read, used)
        if copy:
            with workload.fresh(self.folder, "ext4") as (device, used):
                show(
                    "copy out and back",
                    measure(device, partial(self.copy_out_and_back, device)),
                    used,
                )
        for source, target in PAIRS:
            with workload.fresh(self.folder, source) as (device, used):
                cost, extents, moves = self.conversion(device, target)
                show(f"fsxform, {source} to {target}", cost, used, extents, moves)

    def conversion(self, device: Path, target: str) -> tuple[Cost, str, str]:
        files, extents = shape(device)
        plan = json.loads(run(self.binaries / "fsxform", "plan", device, "--to", target, "--json"))
        output: list[str] = []
        command: list[str | Path] = [
            self.binaries / "fsxform",
            "convert",
            device,
            "--to",
            target,
            "--commit",
            "--json",
        ]
        cost = measure(device, lambda: output.append(run(*command)))
        events = [json.loads(line) for line in output[0].splitlines()]
        moved = max(event["done"] for event in events if event.get("phase") == "moving blocks")
        files_after, extents_after = shape(device)
        if files_after != files:
            raise SystemExit(f"{files} files became {files_after}")
        return (
            cost,
            f"{extents}, {extents_after}",
            f"{plan['bytes_to_move'] // MIB}, {moved // MIB}",
        )

    def files(self) -> None:
        table("Many files, ext4 to XFS", "Files", "Seconds", "Time ratio", "Peak MiB")
        for links in (False, True):
            times = []
            for count in (100_000, 1_000_000):
                workload = Workload("", count // 100_000 * 2 * GIB, small_files(count, links=links))
                with workload.fresh(self.folder, "ext4") as (device, _):
                    seconds, peak = time_and_memory(*self.convert(device, "xfs", "--commit"))
                times.append(seconds)
                name = f"{count:,}" + (", each with a second link" if links else "")
                row(name, f"{seconds:.1f}", f"{seconds / times[0]:.1f}", peak // MIB)

    def planner(self) -> None:
        test = [
            "--bin",
            "fsxform",
            "--",
            "--ignored",
            "--nocapture",
            "planning_ten_million",
        ]
        output = run("cargo", "test", "--release", "--locked", *test)
        print(f"\n### The planner\n\n{output.partition('planner: ')[2].splitlines()[0]}")

    def sparse(self) -> None:
        table("A nearly empty 20 TiB device", "Run", "Seconds", "MiB read", "MiB written")
        for source, target in PAIRS:
            workload = Workload("", 20 << 40, small_files(1000))
            with workload.fresh(Path("/dev/shm"), source) as (device, _):
                cost = measure(device, partial(run, *self.convert(device, target, "--commit")))
            row(
                f"{source} to {target}",
                f"{cost.seconds:.1f}",
                cost.read // MIB,
                cost.written // MIB,
            )

    def full(self) -> None:
        table("A 16 GiB ext4 that is 98% full", "Step", "Seconds", "MiB written")
        with Workload("", 16 * GIB, large_files(98)).fresh(self.folder, "ext4") as (
            device,
            _,
        ):
            manifest: list[str | Path] = [
                sys.executable,
                SCRIPTS.parent / "tests/tree_manifest.py",
            ]
            with mounted(device, "ro") as root:
                before = run(*manifest, root)
            restore: list[str | Path] = [self.binaries / "fsxform-restore", device]
            for name, command in (
                ("convert to XFS", self.convert(device, "xfs")),
                ("undo", restore),
            ):
                cost = measure(device, partial(run, *command))
                row(name, f"{cost.seconds:.1f}", cost.written // MIB)
            run("e2fsck", "-fn", device)
            with mounted(device, "ro") as root:
                if run(*manifest, root) != before:
                    raise SystemExit("undo did not give the files back")

    def guest(self) -> None:
        with tempfile.NamedTemporaryFile(dir=self.folder) as image:
            image.truncate(512 * MIB)
            inside = [
                sys.executable,
                "-B",
                __file__,
                "--bin",
                str(self.binaries),
                "--in-guest",
            ]
            print(run(SCRIPTS / "guest-run", "--disk", image.name, "--", *inside), end="")

    def in_guest(self) -> None:
        table(
            "In the emulated guest, ext4 to XFS",
            "Workload",
            "Run",
            "Seconds",
            "Time ratio",
        )
        device = Path("/dev/guest-disk0").resolve()
        ours = partial(self.convert, device, "xfs", "--commit", "--engine")
        peer: list[str | Path] = ["fstransform", "--questions=no", device, "xfs"]
        runs = {
            "fstransform": peer,
            "fsxform, dm": ours("dm"),
            "fsxform, user": ours("user"),
        }
        for name, fill in (
            ("large files, 60% full", large_files(60)),
            ("5,000 files", small_files(5000)),
        ):
            times = []
            for tool, command in runs.items():
                Workload(name, 0, fill).build(device, "ext4")
                times.append(timed(partial(run, *command)))
                row(name, tool, f"{times[-1]:.1f}", f"{times[-1] / times[0]:.2f}")


def main() -> None:
    sections: dict[str, Callable[[Bench], None]] = {
        "large": lambda bench: bench.compare(LARGE),
        "small": lambda bench: bench.compare(SMALL),
        "huge": lambda bench: bench.compare(HUGE, copy=False),
        "files": Bench.files,
        "planner": Bench.planner,
        "sparse": Bench.sparse,
        "full": Bench.full,
        "guest": Bench.guest,
    }
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("--bin", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--in-guest", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where images go")
    parser.add_argument("section", nargs="*", help=f"{', '.join(sections)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.section) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    bench = Bench(arguments.bin, arguments.dir)
    if arguments.in_guest:
        bench.in_guest()
        return
    for name in arguments.section or sections:
        sections[name](bench)


if __name__ == "__main__":
    main()
