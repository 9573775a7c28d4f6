"""The words that people use for columns, outcomes, units, months and weekdays."""

from __future__ import annotations

import re
import unicodedata


def plain(text: str) -> str:
    """Return lower-case words without accents or punctuation: "WaitTime_(s)" is "wait time s"."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).replace("%", " percent ").replace("/", " per ")
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _words(pattern: str) -> re.Pattern[str]:
    """Match whole words, where `*` stands for the rest of a word and `_` for a space or none."""
    choices = "|".join(pattern.split()).replace("*", r"\w*").replace("_", " ?")
    return re.compile(rf"\b(?:{choices})\b")


# Columns that say when.
DATE = _words("date* *date day datum fecha data dia jour tag dt")
TIME = _words("time* *time *stamp ts epoch interval* slot period *zeit hora heure ora tijd at utc")
HOUR = _words("hour hr hod stunde hora heure ora uur")
WEEKDAY = _words("weekday dow day_of_week")
ARRIVAL = _words("arriv* offered enqueue* queued joined check*_in regist* admi* ankunft llegada")
START = _words(
    "start* *start begin* entry enter* created received opened from in intime inicio debut"
)
END = _words(
    "end ended ending *endtime exit* stop* finish* complet* closed? resolved depart* discharg* left"
    " leave out outtime to until hang_up disconnect* release* ende fin abandon*"
)
ANSWER = _words("answer* connect* seen pick*_up called accepted assigned")
IRRELEVANT = _words("birth* dob born export* updated modified generated")
UTC = _words("utc gmt zulu")

# Columns that say how many.
CUSTOMERS = _words("calls contacts arrivals customers patients requests tickets people count")
OFFERED = _words("offered arriv* incoming inbound received presented demand admi* attend*")
COUNT = _words(
    "calls count* cnt volume* contacts visit* patients customers tickets orders chats requests jobs"
    " cases total ^n number_of ^number$ num qty quantity value rate lambda forecast anrufe"
    " anzahl llamadas appels nombre chiamate chamadas aantal"
)
NOT_COUNT = _words(
    "id *_id index idx row* unnamed no nr serial seq* year month week day hour minute quarter"
    " weekday dow percent pct level sl sla agents? staff* servers? beds? holiday temp* priority age"
    " code zip phone"
)
PART = _words("answer* abandon* handled missed lost served outbound transfer* discharg*")
GROUP = _words("queue skill site team line channel group priority type ward unit department")
RATE = _words("rate lambda intensity")

# Columns that say how long, and how it ended.
HANDLING = _words("handl*_time handle handling aht")
SERVICE = _words(
    "service* ser svc serv talk* billsec los stay processing treatment consult* bearbeitung*"
    " gesprach*"
)
DURATION = _words("duration* length dauer duree duracion durata")
WAIT = _words("wait* queue* q delay asa ring* (?:to|of)_answer warte* attente espera attesa")
EXTRA_WORK = _words("wrap* acw after_call hold")
NOT_DURATION = _words(
    "id level percent pct type name code rate position size count sl sla number"
    " (?:queue|q|line)_len* calls customers patients people"
)
AVERAGE = _words("avg average mean aht att")
TELEPHONE = _words("calls? caller talk* aht billsec ring* acw asa ivr vru acd")
OUTCOME = _words("outcome result status disposition event state ergebnis resultado statut esito")

SERVED = _words(
    "agent answer* served serviced handled complet* connected resolved done success* ok seen"
    " treated home admitted discharged transfer* closed finished angenommen"
    " beantwortet atendida repondu"
)
ABANDONED = _words(
    "hang* hung* aband* reneg* missed unanswered (?:no|not)_(?:answer*|served|seen) lwbs left"
    " did_not_wait dropped lost cancel* gave_up aufgelegt abgebrochen"
)
YES = {"1", "1 0", "true", "yes", "y", "t", "ja", "oui", "si", "wahr"}
NO = {"0", "0 0", "false", "no", "n", "f", "nein", "non", "falsch", ""}
OUTBOUND = {"outbound", "outgoing", "ausgehend", "saliente", "sortant"}
TOTAL = _words("total* subtotal sum summe gesamt* average mean")
MISSING = {"", "-", "--", ".", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "\\n", "closed"}

UNITS = {
    word: seconds
    for seconds, words in {
        0.001: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds sek sekunden billsec",
        60.0: "m min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours std stunden",
        86400.0: "d day days nights tage",
    }.items()
    for word in words.split()
}

MONTHS = {
    word: number
    for number, words in enumerate(
        (
            "jan ene gen",
            "feb fev",
            "mar mrz maa mrt",
            "apr avr abr",
            "may mai mag mei",
            "jun juin giu",
            "jul juil lug",
            "aug aou ago",
            "sep set",
            "oct okt ott out",
            "nov",
            "dec dez dic",
        ),
        1,
    )
    for word in words.split()
}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_OTHER_WEEKDAYS = (
    "montag lundi lunes",
    "dienstag mardi martes",
    "mittwoch mercredi miercoles",
    "donnerstag jeudi jueves",
    "freitag vendredi viernes",
    "samstag samedi sabado",
    "sonntag dimanche domingo",
)
WEEKDAY_NUMBERS = {
    word: number
    for number, name in enumerate(WEEKDAYS)
    for word in [name[:size].lower() for size in range(3, 10)] + _OTHER_WEEKDAYS[number].split()
}


def unit_in(name: str) -> float | None:
    """Return the seconds in the unit that a column name states, if it states one."""
    return next((UNITS[word] for word in reversed(plain(name).split()) if word in UNITS), None)
