"""Finding the design's clusters in other tables: the frame, and the nonprobability sample."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pysurvdml._base.arrays import Ints
from pysurvdml._base.errors import DesignError
from pysurvdml._base.labels import id_codes, locate
from pysurvdml._base.messages import Topic
from pysurvdml._base.notes import NONPROB, Remarks, counted, listing
from pysurvdml._base.wording import option
from pysurvdml._columns.frames import column, describe_rows
from pysurvdml._designs.layout import Clusters, Layout, nest, read_ids, read_probabilities


def add_frame(layout: Layout, frame: pd.DataFrame, prob_name: str | None) -> Layout:
    """Append the frame's unsampled clusters, and take every probability from it."""
    if layout.cluster_name is None or prob_name is None:
        raise DesignError(
            f"{option('frame', of='Design')} needs {option('cluster', of='Design')} and "
            f"{option('cluster_prob', of='Design')}, which name two of its columns."
        )
    ids = read_ids(column(frame, layout.cluster_name, "frame"), "frame's cluster")
    prob = read_probabilities(column(frame, prob_name, "frame"))
    sampled = layout.clusters
    stratum = _strata_of(frame, layout, "frame")
    if (stratum < 0).any():
        raise DesignError(
            f"The frame has a stratum without sampled clusters in {describe_rows(stratum < 0)}. "
            "The reference sample cannot represent it: merge it with another stratum."
        )
    label, labels = _extend(ids.labels, sampled.labels)
    listed = Clusters(stratum, label[ids.codes], labels, prob, complete=True)
    if (repeated := _index(listed.stratum, listed.label).duplicated()).any():
        raise DesignError(f"The frame lists a cluster again in {describe_rows(repeated)}.")
    found = _find(listed, sampled.stratum, sampled.label)
    if (found < 0).any():
        absent = listing(labels[code] for code in sampled.label[found < 0])
        raise DesignError(f"The frame lacks the sampled cluster(s) {absent}. It must list all.")
    if sampled.prob is not None and not np.allclose(sampled.prob, prob[found], rtol=1e-4, atol=0):
        raise DesignError(f"The frame and the data disagree on {prob_name!r} for some clusters.")
    order = np.concatenate([found, np.setdiff1d(np.arange(len(frame)), found)])
    ordered = replace(listed, stratum=stratum[order], label=listed.label[order], prob=prob[order])
    return replace(layout, clusters=ordered)


def match_clusters(
    data: pd.DataFrame, name: str, layout: Layout, used: Ints, remarks: Remarks
) -> Ints:
    """The cluster of each used nonprobability row, or -1 where it is missing.

    Clusters that the design does not know are numbered after those that it does.
    """
    if layout.cluster_name is None:
        raise DesignError(
            f"{option('cluster', name)} names the design's cluster in the {NONPROB}, but the "
            f"design has no clusters. Give {option('cluster', of='Design')}, or leave "
            f"{option('cluster')} out."
        )
    known = layout.clusters
    codes, found = id_codes(column(data, name, NONPROB).iloc[used])
    positions, labels = _extend(found, known.labels)
    present = codes >= 0
    if not present.all():
        remarks.note(
            f"{name!r} is missing in {counted(int((~present).sum()), 'row')} of the {NONPROB}; "
            "they go to folds at random.",
            topic=Topic.MISSING,
        )
    cluster = np.full(len(used), -1)
    if not present.any():
        return cluster
    label = positions[codes[present]]
    has_strata = layout.strata is not None and layout.strata.name in data.columns
    if has_strata or len(np.unique(known.label)) < len(known.label):
        stratum = _strata_of(data.iloc[used[present]], layout, NONPROB)
    else:  # Ids are unique, so each one tells its stratum.
        stratum_of_label = np.full(len(labels), -1)
        stratum_of_label[known.label] = known.stratum
        stratum = stratum_of_label[label]
    matched = _find(known, stratum, label)
    unknown = matched < 0
    if unknown.any():
        if known.complete:
            absent = listing(labels[code] for code in np.unique(label[unknown]))
            raise DesignError(f"{name!r} in the {NONPROB} has clusters not in the frame: {absent}.")
        matched[unknown] = len(known.label) + nest(stratum[unknown] + 1, label[unknown])
    if unknown.all():
        remarks.warn(
            f"No id in {name!r} of the {NONPROB} is among the design's clusters.",
            "Check that the two samples use the same codes.",
            topic=Topic.CODING,
        )
    cluster[present] = matched
    return cluster


def _strata_of(table: pd.DataFrame, layout: Layout, role: str) -> Ints:
    if layout.strata is None:
        return np.zeros(len(table), dtype=np.intp)
    if layout.strata.name not in table.columns:
        raise DesignError(
            f"Cluster ids nest in strata, so the {role} also needs {layout.strata.name!r}."
        )
    codes, labels = id_codes(column(table, layout.strata.name, role))
    return np.append(locate(labels, layout.strata.labels), -1)[codes]


def _extend(
    labels: tuple[str, ...] | list[str], known: tuple[str, ...]
) -> tuple[Ints, tuple[str, ...]]:
    """Each label's position in `known`, once the new ones are appended to it."""
    position = locate(labels, known)
    new = np.flatnonzero(position < 0)
    position[new] = len(known) + np.arange(len(new))
    return position, known + tuple(labels[index] for index in new)


def _index(stratum: Ints, label: Ints) -> pd.Index:
    return pd.Index(stratum.astype(np.int64) * 2**32 + label)


def _find(clusters: Clusters, stratum: Ints, label: Ints) -> Ints:
    return _index(clusters.stratum, clusters.label).get_indexer(_index(stratum, label))
