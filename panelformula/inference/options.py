"""The arguments of ``fit`` that choose a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from panelformula.data.groups import ROLES
from panelformula.data.panel import PanelData
from panelformula.errors import PanelError
from panelformula.inference.other_names import our_covariance
from panelformula.numerics.arguments import check_choice, check_flag, check_integer

COV_TYPES = (
    "unadjusted", "robust", "clustered", "driscoll-kraay", "nonparametric", "bootstrap",
    "jackknife", "wild-bootstrap",
)  # fmt: skip
#: The covariances that each option goes with.
_OWNERS = {
    "cluster": ("clustered", "jackknife", "wild-bootstrap", "bootstrap", "nonparametric"),
    "bandwidth": ("driscoll-kraay",),
    "replications": ("bootstrap", "wild-bootstrap"),
}


@dataclass(frozen=True)
class CovarianceOptions:
    """The arguments of ``fit`` that concern inference."""

    cov_type: str
    small_sample: bool = True
    cluster: str | Sequence[str] | None = None
    bandwidth: int | None = None
    replications: int | None = None
    seed: int = 0
    n_jobs: int | None = None
    #: Whether the package chose ``cov_type``. One that the user names is computed as published.
    is_default: bool = False

    @property
    def is_published(self) -> bool:
        """Whether the user named a covariance that has conventions of its own to keep."""
        return not self.is_default and self.cov_type not in ("jackknife", "wild-bootstrap")

    def checked(self, allowed: Sequence[str], model: str, panel: PanelData) -> CovarianceOptions:
        """Refuse what does not apply, and spell ``cluster`` by `cluster_names`, or as "both"."""
        name, small_sample = our_covariance(self.cov_type, self.small_sample)
        if name != self.cov_type:
            ours = replace(self, cov_type=name, small_sample=small_sample)
            return ours.checked(allowed, model, panel)
        if self.cov_type in COV_TYPES and self.cov_type not in allowed:
            raise PanelError(
                f"cov_type={self.cov_type!r} is not valid for {model}; use "
                f"{' or '.join(map(repr, allowed))}."
            )
        check_choice("cov_type", self.cov_type, allowed)
        check_flag("small_sample", self.small_sample)
        check_integer("seed", self.seed)
        for option, owners in _OWNERS.items():
            if getattr(self, option) is not None and self.cov_type not in owners:
                listed = " or ".join(repr(name) for name in owners if name in (*allowed, owners[0]))
                raise PanelError(f"{option}= goes with cov_type={listed}, not {self.cov_type!r}.")
        if self.replications is not None:
            check_integer("replications", self.replications, minimum=2)
        if self.bandwidth is not None:
            check_integer("bandwidth", self.bandwidth)
        if self.cluster is None:
            return self
        names = cluster_names(self.cluster, panel)
        for name in names:
            check_choice("cluster", name, (*ROLES, *panel.groups))
        if len(names) == 1:
            return replace(self, cluster=names[0])
        if self.cov_type != "clustered":
            raise PanelError(
                f'cov_type={self.cov_type!r} clusters one way; for both use cov_type="clustered".'
            )
        return replace(self, cluster="both" if set(names) == set(ROLES) else names)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The one or two ways of clustering, once checked: "entity", "time" or a group's name."""
        if self.cluster is None or isinstance(self.cluster, str):
            return ROLES if self.cluster == "both" else (self.cluster or "entity",)
        return tuple(self.cluster)


def cluster_names(cluster: Any, panel: PanelData) -> tuple[str, ...]:
    """Spell the user's ``cluster`` as one or two names, with roles for the index columns."""
    if cluster is None:
        return ()
    given = cluster if isinstance(cluster, list | tuple) else [cluster]
    if not given or not all(isinstance(name, str) for name in given):
        raise PanelError(
            'cluster takes a name or a list of two: "entity", "time", "both" or a column, as in '
            'cluster="region". Put other clusters in a column of the data first.'
        )
    roles = {str(panel.entities.name): "entity", str(panel.time.labels.name): "time"}
    names: list[str] = []
    for name in given:
        if name == "both" and name not in roles:
            names += ROLES
        else:
            parts = [name] if name in roles or "^" not in name else map(str.strip, name.split("^"))
            names.append("^".join(roles.get(part, part) for part in parts))
    if len(set(names)) > 2:
        raise PanelError(f"cluster takes one or two names, not {len(set(names))}; keep two.")
    return tuple(dict.fromkeys(names))
