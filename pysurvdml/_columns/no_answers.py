"""Labels that say that there is no answer."""

import re

# What may follow a word that is also an ordinary one: "Missing (system)", but not "Missing teeth".
_ENDS = r"(?=\s*($|[^\w\s]|(data|values?|question|item|answer|by|due|because|on|or|if)\b))"
_NO_ANSWER = re.compile(
    rf"\b(refus(ed|als?)\b|(refuses?|decline[sd]?) to\b|(missing|unknown|skip(ped)?){_ENDS}"
    r"|do(es)? ?n.?t (know|apply)|can ?n?.?t (say|choose|remember|recall)|(prefer|rather) not\b"
    r"|no (answer|response|data|reply|interview)\b|non[- ]?(response|interview)|inap(\b|pl)"
    r"|(out of|not in) (the )?(universe|scope|sample)"
    r"|not (answered|applicable|asked|stated|known|available|ascertained|interviewed|reported)"
    r"|wei(ß|ss) nicht|keine angabe|verweigert|ne sait pas|no (sabe|contesta))"
    r"|^(refuse?|dk ?[/,] ?\w+|n/a|niu)$",
    re.IGNORECASE,
)


def says_no_answer(label: str) -> bool:
    """Whether a label says so by itself, as "Refused" does, whatever the other labels are."""
    return _NO_ANSWER.search(label) is not None
