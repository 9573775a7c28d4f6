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
    """Match whole words, where `*` stands for the rest of a word `_` for a space or none,
    and `~` for a space.
    """
    choices = "|".join(pattern.split()).replace("*", r"\w*").replace("_", " ?").replace("~", " ")
    return re.compile(rf"\b(?:{choices})\b")


# Columns that say when.
DATE = _words("date* *date *datetime day dteday datum fecha data dia jour tag dt ds")
TIME = _words(
    "time* *time *stamp ts epoch interval* slot period *zeit hora heure ora tijd at utc dtm dttm"
)
HOUR = _words("hour hr hod stunde hora heure ora uur")
WEEKDAY = _words("week_day dow day_of_(?:the_)?week")
LONG_PERIOD = _words("year* yr month* mnth week weekly wk quarter* season jahr monat mes mois")
ARRIVAL = _words("arriv* offered enqueue* queued joined check*_in regist* admi* ankunft llegada")
START = _words(
    "start* *start begin* entry enter* creat* receiv* open* from in intime inicio debut request*"
    " submit* reported logged"
)
END = _words(
    "end ended ending *endtime exit* stop* finish* complet* closed? resol* depart* discharg* left"
    " leave out outtime to until hang*_up disconnect* release* ende fin abandon* drop* dropoff"
    " checkout dischtime return*"
)
STAY_START = _words("admi*")
STAY_END = _words("discharg* dischtime depart* checkout closed? resol* releas*")
ANSWER = _words("answer* connect* seen pick*_up called accepted assigned")
IRRELEVANT = _words("birth* dob born export* modified generated due deadline expir* death dod")
UTC = _words("utc gmt zulu")

# Columns that say who.
IDENTIFIER = _words(
    "id (?:call|case|unique|linked|ticket|order|user|patient|customer|visit)id uuid guid key"
    " ref reference no nr num number sno mrn"
)
CASE = _words(
    "case* ticket* incident* order* invoice* transaction* call callid unique* linked* visit*"
    " encounter stay admission hadm episode attendance request session trip ride job trace booking"
    " appointment receipt bill contact interaction conversation entity instance fall vorgang*"
)
PERSON = _words("customer* patient* caller* client* user* subject member* visitor* person mrn mrd")
ACTIVITY = _words("activit* event* action step stage task transition lifecycle concept aktivitat")

# Columns that say how many.
CUSTOMERS = _words(
    "calls contacts arrivals customers patients requests tickets people count visits visitors"
    " admissions attendances"
)
OFFERED = _words(
    "offered arriv* incoming inbound received presented demand admi* attend* entries"
    " recibidas ofrecidas entrantes angeboten* eingehend* recus entrants"
)
COUNT = _words(
    "calls count counts cnt volume* contacts visit* patients customers tickets orders chats"
    " requests jobs cases total ^n number_of ^number$ num qty quantity value rate lambda"
    " forecast anrufe"
    " anzahl llamadas appels nombre chiamate chamadas aantal trips rides pickups passengers"
    " transactions incidents rentals footfall frequency freq"
)
NOT_COUNT = _words(
    "id *(?<!cov)id index idx row* unnamed no nr sno serial seq* year yr month mnth week"
    " day hour minute quarter"
    " season weekday dow percent pct level sl sla agents? staff* servers? beds? holiday"
    " temp* priority age code zip phone price amount cost* charges? fare revenue score rating"
    " lat* lon* lng humid* wind* rain* snow* ratio"
)
PRESENT = _words(
    "occup* census waiting in_(?:queue|line|system|hospital|ed) queue_(?:len*|size) available"
    " capacity backlog present inpatients concurrent"
)
ANSWERED = _words("answer* handled served acd ans atendidas angenommen* traites")
GAVE_UP = _words("aban* abn abd missed lost unanswered lwbs")
PART = _words("answer* aban* abn abd acd handled missed lost served outbound transfer* discharg*")
OUTFLOW = _words("out outgoing outbound exits? departures? discharge* closed resolved alight*")
GROUP = _words(
    "queue skill site team line channel group priority type ward unit department store branch"
    " region area zone station sensor location hospital"
)
MEASURE = _words("measures? metrics? indicator variable statistic kpi parameter")
RATE = _words("rate lambda intensity")
CUMULATIVE = _words("cum cumul* running to_date ytd so_far")

# Columns that say how long, and how it ended.
HANDLING = _words("handl*_time handle handling aht tmo dmt")
STAY = _words("los stay lengthofstay")
SERVICE = _words(
    "service* ser svc serv talk* billsec los stay lengthofstay processing treatment consult*"
    " bearbeitung* gesprach* acd_time"
)
DURATION = _words("duration* *duration length dauer duree duracion durata")
WAIT = _words(
    "wait* *waittime queue* q delay asa ring* (?:to|of)_answer speed_ans* answer_speed"
    " warte* attente espera attesa"
)
EXTRA_WORK = _words("wrap* acw after_call hold")
AVERAGE = _words("avg average mean aht att asa")
LENGTH = re.compile(
    "|".join(words.pattern for words in (HANDLING, SERVICE, DURATION, WAIT, EXTRA_WORK))
)
NOT_DURATION = _words(
    "id level percent pct type name code rate position size count sl sla number no score rating"
    " (?:queue|q|line)_len* calls customers patients people requests charges? cost fee max* longest"
    " min_wait* target"
)
BETWEEN_ARRIVALS = _words("inter_arriv* iat time_between* since_last_arriv*")
TELEPHONE = _words("calls? caller talk* aht billsec ring* acw asa ivr vru acd")
OUTCOME = _words(
    "outcome result status disposition event state cause ergebnis resultado statut esito"
)

# What a cell says of an outcome or an event.
SERVED = _words(
    "agent answer* served serviced handled complet* connected resolved done success* ok seen"
    " treated home admitted discharge* transfer* closed finished angenommen beantwortet atendida"
    " repondu died dead death deceased expir* against normal_clearing"
)
ABANDONED = _words(
    "hang* hung* aband* reneg* missed unanswered (?:no|not)_(?:answer*|served|seen) lwbs"
    " left(?!~against) did_not_wait dropped lost cancel* gave_up aufgelegt abgebrochen"
)
UNSERVED = _words(
    "busy fail* congest* reject* block* overflow* voicemail time*_out unavailable"
    " no_(?:[a-z]+_)?available"
)
NOT_A_CUSTOMER = _words("test* phantom ghost duplicate spam")
FILLERS = {"of", "in", "the", "at", "time", "date", "total", "avg", "average", "call", "mm", "ss"}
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
