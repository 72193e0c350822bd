"""Recognising the headings of regulators' and operators' lists, such as `tx_ant_azimuth` or `AlturaAntena`."""

import re
import unicodedata

from d2d_gym.io.tables import Table

_AERIAL = r"(tx|ant\w*|sector|cell|beam|main|aer|nb|de|del?a|d|l|deg\w*|grad|en|in)"
# Patterns that are searched for in a heading's words. Within a role, an earlier pattern is preferred.
_PATTERNS = {
    "azimuth": (
        r"a[zcst]+[iy]m+u|\bazim|\bazi?\b|(strahl|sende)richtung",
        rf"^({_AERIAL} ?)*(orienta\w+|direction|direc+ion|direcao|direzione|dir|bearing|heading|(aus)?richtung"
        rf"|(hoofdstraal)?richting|kierunek|riktning|retning|suunta)( {_AERIAL})*$",
    ),
    "height": (
        r"height|\b(ant\w*)?(ht|hgt)\b|\bagl\b|\bhaut(eur)?\b|\bhba\b|\baer nb alt bas\b|hoe?he\b|altura|altezza"
        r"|\bwys(okosc)?\b|hoogte|hojd|hoyde|korkeus|vyska",
    ),
    "carrier": (
        r"arfcn|\b(channel|chan|kanal|canale?)( ?(no|nr|num|number))?$",
        r"freq|frecuencia|frekven|czestotliw|taajuus|^(f|fc|dl|tx|downlink) [kmg]?hz$|^[mg]hz$",
        r"\b(lte|nr)?band[aes]?\b|\bpasmo\b|\bfaixa\b|\bemr lb systeme\b",
        r"^(carrier|portadora|porteuse|layer)( (id|no|number|[kmg]?hz))?$",
    ),
    "operator": (
        r"^(nom |nome |nazwa )?(operat(or|ora|eur|ore)|operadora?|(netz)?betreiber|licensee|exploitant)( name)?$",
        r"^(adm lb nom|nome entidade|prestadora|siec id)$",
    ),
    "radio": (r"^(generation|te[ck]h?nologi[ae]|standard)$",),
}
_RECEIVING = r"\b(rx|ul|uplink|rec(eiv|ep)\w*)\b|^(rx|ul)|(rx|ul)([kmg]hz)?$"
# Headings that fit a pattern, and yet mean something else.
_OTHERWISE = {
    "azimuth": r"width|\b(bw|hpbw|rad|radians?|gon|error|tolerance)\b",
    "height": r"\b(a?m?sl|sea|nn|n ?p ?m|u m|mer|mar)\b|(?<!above )ground|terrain|terreno|gelande|meer|geoid|ellips",
    "carrier": r"width|\bbw\b|largu|largeur|ancho|breite|szerokosc|\b(count|unit|unite|offset|reuse|spacing)\b",
}
_STRUCTURE = r"str?uct|build|tower|mast|torre|support|\b(sup|site|pole|roof)\b|gebaude|pylon|edific|budyn"
_INDOOR = (
    r"\b(in ?door|in ?building|in ?house|inside|interi(or|eur)|intern[oa]\b|innen(raum|anlage|bereich|\b)|binnen\b"
    r"|inpandig|inomhus|innendors|wewn|(ibs|i?das)$|tun+el|galleria|under ?ground|subway|metro$|u bahn|souterrain"
    r"|subterran|sotterran|unterirdisch|basement)"
)
_ASCII = str.maketrans("łø", "lo")


def _words(heading: str) -> str:
    """`FreqTxMHz` gives "freq tx mhz", and `Höhe_Antenne` gives "hohe antenne"."""
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])", " ", re.sub("[kMG]Hz", lambda unit: f" {unit[0].lower()}", heading)
    )
    plain = unicodedata.normalize("NFKD", spaced.casefold().translate(_ASCII))
    return " ".join(re.findall(r"[a-z0-9]+", plain.encode("ascii", "ignore").decode()))


def _fitting(table: Table, role: str) -> list[tuple[int, str]]:
    words = [_words(heading[:200]) for heading in table.header]
    found = (
        k for pattern in _PATTERNS.get(role, ()) for k, text in enumerate(words) if re.search(pattern, text)
    )
    other = "|".join(filter(None, (_RECEIVING, _OTHERWISE.get(role))))
    return [
        (k, words[k])
        for k in dict.fromkeys(found)
        if not re.search(other, words[k]) and not table.is_chosen(k)
    ]


def _of_structure(words: str) -> bool:
    return bool(re.search(_STRUCTURE, words)) and not re.search(r"\bant", words)


def candidates(table: Table, role: str) -> list[int]:
    """The columns whose heading suggests this role, the likeliest first."""
    return [k for k, words in _fitting(table, role) if not (role == "height" and _of_structure(words))]


def says_indoor(heading: str, cell: str) -> bool:
    """Whether a cell speaks of a station indoors or underground, or says yes under such a heading."""
    affirms = cell.casefold() in ("1", "1.0", "true", "yes", "y", "x", "ja", "oui", "si", "sí", "sim", "tak")
    return bool(re.search(_INDOOR, _words((heading if affirms else cell)[:200])))


def hemispheres(table: Table, letters: dict[str, dict[str, int]]) -> dict[str, int]:
    """The column of each role's `letters`. As W may be watts, it needs a fitting heading or its partner nearby."""
    cells = [{cell.casefold() for cell in column} - {""} for column in table.sample()]
    hinted = [
        bool(re.search(r"\b(lat|lon|lng|hemi)|\b(n ?s|e ?[wo])\b", _words(heading[:200])))
        for heading in table.header
    ]
    found = {}
    for role, known in letters.items():
        fitting = [
            k for k, seen in enumerate(cells) if seen and seen <= known.keys() and not table.is_chosen(k)
        ]
        if fitting:
            found[role] = max(fitting, key=hinted.__getitem__)
    beside = len(found) == 2 and max(found.values()) - min(found.values()) <= 2
    return {role: k for role, k in found.items() if hinted[k] or beside}


def structure_heights(table: Table) -> list[int]:
    """The columns with the height of a mast or a building, which need not be that of its antennas."""
    return [k for k, words in _fitting(table, "height") if _of_structure(words)]
