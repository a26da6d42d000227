"""Learning as passes over batches of rows that need never be in one place.

A *learner* is a generator. It yields a question, which is a function from one batch to a summary; is sent
the summaries of all the batches, merged; and in the end returns what it has learned. Learners that run
`together` share their passes.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from functools import reduce
from typing import Any, TypeAlias, TypeVar

from spvmp.design.expressions.batches import Batch, under
from spvmp.design.expressions.scope import Scope

Learned = TypeVar("Learned")
Question: TypeAlias = Callable[[Batch], Any]
Learner: TypeAlias = Generator[Question, Any, Learned]
# Puts a question to every batch that has rows, and returns the `merge` of their answers.
Source: TypeAlias = Callable[[Question], Any]


def merge(first: Any, second: Any) -> Any:
    """The summary of two batches together: arrays and numbers add, and the others know how."""
    if isinstance(first, dict):
        return {key: merge(value, second[key]) for key, value in first.items()}
    return first.merge(second) if hasattr(first, "merge") else first + second


def in_memory(batches: Sequence[Batch]) -> Source:
    return lambda question: reduce(merge, (question(batch) for batch in batches if len(batch)))


def known(learned: Learned) -> Learner[Learned]:
    """A learner with nothing left to ask."""
    yield from ()
    return learned


def together(learners: Iterable[Learner[Any]]) -> Learner[list[Any]]:
    """Run learners side by side, and return what each has learned."""
    running = dict(enumerate(learners))
    learned: list[Any] = [None] * len(running)
    answers = dict.fromkeys(running)
    while True:
        questions = {}
        for place, answer in answers.items():
            try:
                questions[place] = running[place].send(answer)
            except StopIteration as finished:
                learned[place] = finished.value
        if not questions:
            return learned
        answers = yield _all_of(questions)


def run(learner: Learner[Learned], source: Source, scope: Scope) -> Learned:
    """Answer a learner's questions, one pass each."""
    answer = None
    while True:
        try:
            question = learner.send(answer)
        except StopIteration as finished:
            return finished.value
        answer = source(_within(question, scope))


def _all_of(questions: dict[int, Question]) -> Question:
    return lambda batch: {place: question(batch) for place, question in questions.items()}


def _within(question: Question, scope: Scope) -> Question:
    return lambda batch: question(under(batch, scope))
