"""How files of format 2 expanded a formula. Their effects belong to those terms, even where R has others."""

from collections.abc import Sequence

from ..core.formula import Product, Rules, Term, Variable, interactions


class _EarlyRules(Rules):
    """``a:b`` differs from ``b:a``, a term can be listed twice, and a sum times itself is that sum."""

    def combine(self, operator: str, left: list[Product], right: list[Product]) -> list[Product]:
        if operator == "+":
            return left + [product for product in dict.fromkeys(right) if product not in left]
        if operator == ":":
            return interactions(left, right)
        if operator == "*":
            return left if set(left) == set(right) else self.combine("+", left + right, interactions(left, right))
        kept = list(left)
        for product in right:
            if product in kept:
                kept.remove(product)
        return kept

    def drops_reference(self, terms: Sequence[Term], term: Term, factor: Variable) -> bool:
        rest = set(term.variables) - {factor}
        return not rest or any(set(other.variables) == rest for other in terms)


EARLY_RULES = _EarlyRules()
