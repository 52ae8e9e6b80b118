"""Random documents, and the rules of --shingles and --overlap as plain loops over their words."""

import re
from fractions import Fraction

import numpy as np
from plain_rule import by_the_rule

VOCABULARY = [f"w{number}" for number in range(400)] + ["été", "größe", "слово"]


def words_of(text):
    return tuple(re.findall(r"[^\W_]+", text.casefold())) or (text.strip(),)


def runs_of(words, length):
    return [words[start : start + length] for start in range(len(words) - length + 1)]


def shingles_of(text, size):
    words = words_of(text)
    return set(runs_of(words, size)) or {words}


def random_words(random, count):
    return random.choice(VOCABULARY, count).tolist()


def typed(random, words):
    """Join words with any letter case, spacing and punctuation."""
    separators = random.choice([" ", " ", "  ", "\n", ", ", " - ", "_"], len(words))
    cased = (word.upper() if random.random() < 0.2 else word for word in words)
    return "".join(word + separator for word, separator in zip(cased, separators, strict=True))


def documents(random, count):
    """Return texts of many lengths, most of which are copies of others with a few edits."""
    originals = [random_words(random, random.choice([1, 3, 12, 40, 90]))]
    while len(originals) < count:
        if random.random() < 0.3:
            originals.append(random_words(random, random.choice([1, 3, 12, 40, 90])))
            continue
        copy = list(originals[random.integers(len(originals))])
        for _ in range(random.integers(3)):
            place = random.integers(len(copy))
            copy[place : place + random.integers(2)] = random_words(random, 1)
        originals.append(copy)
    texts = [typed(random, words) for words in originals]
    for row in random.choice(count, count // 15):
        texts[row] = str(random.choice(["???", "!!", "🎉"]))
    return texts


def jaccard(first, second):
    return Fraction(len(first & second), len(first | second)) if first or second else Fraction(1)


def dropped_by_sets(sets, similarity, prefer=None, groups=None, old_sets=None, old_groups=None):
    """Return the representative of each dropped row, as `by_the_rule` does."""

    def nearness(others, other_groups):
        threshold = Fraction(str(similarity))
        near = np.array([[jaccard(own, other) >= threshold for other in others] for own in sets])
        return near if groups is None else near & np.equal.outer(groups, other_groups)

    near_old = None if old_sets is None else nearness(old_sets, old_groups)
    _, dropped = by_the_rule(nearness(sets, groups), prefer, near_old)
    return dropped


def first_shared_run(text, question, size):
    words = words_of(text)
    asked = words_of(question)
    if len(asked) < min(size, 8):
        return " ".join(words) if words == asked else None
    length = min(size, len(asked))
    shared = (run for run in runs_of(words, length) if run in runs_of(asked, length))
    return next(map(" ".join, shared), None)


def overlaps(texts, questions, size, groups=None, question_groups=None):
    """Return the first question that each text overlaps and their first run, by the text's row."""
    found = {}
    for row, text in enumerate(texts):
        for number, question in enumerate(questions):
            is_comparable = groups is None or groups[row] == question_groups[number]
            run = first_shared_run(text, question, size)
            if is_comparable and run:
                found[row] = (number, run)
                break
    return found


def overlaps_in(duplicates):
    return {line["row"]: (line["kept_row"], line["run"]) for line in duplicates.to_pylist()}


def pages_with_questions(random, count, questions):
    """Return texts, of which many contain some consecutive words of a question."""
    pages = []
    for _ in range(count):
        asked = words_of(questions[random.integers(len(questions))])
        start = random.choice([0, 0, random.integers(len(asked))])
        quoted = list(asked[start : start + random.integers(1, 30)])
        before, after = (random_words(random, random.choice([0, 0, 30])) for _ in range(2))
        pages.append(typed(random, before + quoted + after))
    return pages
