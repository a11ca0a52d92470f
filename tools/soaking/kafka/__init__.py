"""Sends seeded sequences of requests to Apache Kafka and to Keel, and compares the answers."""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from random import Random

from harness import Sandbox, apache
from harness.kafka import KafkaCluster
from soaking.kafka import groups, topics, transactions
from soaking.kafka.differences import INTENDED, Difference, compare, excuse_for
from soaking.kafka.session import Session, offered
from soaking.shared import add_build_option, built, positive

STEPS = {**topics.STEPS, **groups.STEPS, **transactions.STEPS}
# Neither retention nor compaction may run, since each has its own timing.
AT_REST = {"log.retention.check.interval.ms": "86400000", "log.cleaner.backoff.ms": "86400000"}


class Comparison:
    def __init__(self, kafka: str, keel: str) -> None:
        self.addresses = kafka, keel
        theirs, ours = offered(kafka), offered(keel)
        self.versions = {
            name: sorted(set(ours[name]) & set(theirs[name])) for name in ours if name in theirs
        }
        self.requests: Counter[str] = Counter()
        self.excused: Counter[str] = Counter()

    def unintended(self, kafka: Session, keel: Session) -> Iterator[Difference]:
        """Among the answers since the last call."""
        for theirs, ours in zip(kafka.exchanges, keel.exchanges, strict=False):
            self.requests[ours.api] += 1
            for difference in compare(theirs, ours):
                if excuse := excuse_for(difference):
                    self.excused[excuse.text] += 1
                else:
                    yield difference
        kafka.exchanges.clear()
        keel.exchanges.clear()

    def play(self, seed: int, steps: int, trace: bool) -> list[Difference]:
        """Stops at the first step that differs, since the two may then hold different things."""
        chance, now_ms = Random(seed), time.time_ns() // 10**6
        # Each seed has its own mix, so that rare steps meet each other.
        weights = [weight * chance.choice([0.2, 1, 1, 4]) for weight in STEPS.values()]
        script = [topics.create_usual, *chance.choices(list(STEPS), weights, k=steps)]
        kafka, keel = (Session(address, self.versions, now_ms) for address in self.addresses)
        with closing(kafka), closing(keel):
            for number, step in enumerate(script):
                for session in (kafka, keel):
                    session.chance.seed(f"{seed} {number}")
                    step(session)
                for exchange in kafka.exchanges if trace else []:
                    print(f"{number}: {exchange}")
                if found := list(self.unintended(kafka, keel)):
                    return found
        return []


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=positive, default=1, help="the first seed (1)")
    parser.add_argument("--seeds", type=positive, default=200, help="sequences (200)")
    parser.add_argument("--steps", type=positive, default=100, help="in each sequence (100)")
    parser.add_argument("--trace", action="store_true", help="print Kafka's side of each step")
    add_build_option(parser)


def run(options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as home, Sandbox(Path(home), built(options)) as sandbox:
        keel = KafkaCluster(sandbox, 1, ["--kafka-strict-topics"]).start()
        comparison = Comparison(apache.start_one(sandbox, AT_REST), keel.brokers)
        failed = 0
        for seed in range(options.first, options.first + options.seeds):
            if found := comparison.play(seed, options.steps, options.trace):
                failed += 1
                print(f"seed {seed}: {found[0].exchange}", *found, sep="\n    ", flush=True)
        for each in INTENDED:
            print(f"{comparison.excused[each.text]:6} times, as intended: {each.text}")
        print(
            f"{comparison.requests.total()} requests of {len(comparison.requests)} APIs;",
            f"{failed} of {options.seeds} seeds found another difference",
        )
        return not failed and not sandbox.crashed()
