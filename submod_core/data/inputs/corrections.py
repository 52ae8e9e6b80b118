"""The version of the rules by which submod reads a table, and what earlier releases got wrong.

A release may correct how some input is read. Work that an earlier release has stored may then be
about another table than the one that the same files give today. Checkpoints and saved graphs
therefore record `READING_VERSION`, and those with another version are compared with the input
before they are used.
"""

from submod_core.data.request.table_request import TableRequest

# Increase this in each release that reads any input differently. Releases up to 0.3 recorded none.
READING_VERSION = 1


def known_misreading(request: TableRequest) -> str | None:
    """Return what releases up to 0.3 did wrong with this table, if its first rows show that.

    The phrase follows a subject such as "that release". None does not mean that the table was read
    correctly, as most differences show only in the checksums of all rows.
    """
    if request.found.labels_differ_from_0_3:
        return "took labels such as 4 and 4.0 for two, and split lists of --degree only at commas"
    if request.found.swaps_axes:
        return "read the longitude as the latitude, although these points have the longitude first"
    return None
