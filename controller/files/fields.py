"""The fields of each kind of table, and the headers under which they usually come.

A pattern matches a whole header in lower case, without its unit, brackets, accents, spaces and
punctuation. Earlier patterns are preferred, and earlier fields choose first.
"""

from controller.files.matching import Content, Field


def _field(name: str, content: Content, *patterns: str) -> Field:
    return Field(name, content, patterns)


_ID = "(id|identifier|no|nr|number|name|pk|uuid|ref|reference|code)"
_WHEN = (
    "(date|day|time|timestamp|datetime|dateandtime|ts|dt|at|on|hour|clock|ofday|datum|dato|zeit"
    "|zeitpunkt|uhrzeit|tid|tidspunkt|klokkeslett|tijd|heure|hora)*"
)
_OF = "(session|transaction|charge|charging|batterycharge|event|actual|adjusted|ev|lade|date|time)*"
_FROM = "(start|started|starting|begin|beginn|from|von|fra|startet|debut|inicio|inizio|anfang)"
_UNTIL = "(end|ended|ending|stop|stopped|finish|finished|to|until|ende|bis|til|slutt?|einde?|fine?)"
_OF_DATE = "(dateheure|date|heure|fecha|hora|data|ora|datum|uhrzeit|time)?(de|d|di|of)?"
_ARRIVAL = (
    f"{_OF}{_OF_DATE}(arrival|arrived?|arr|ankunft|ankomst|aankomst|arrivee|llegada){_WHEN}",
    f"(start)?{_OF}(plug(ged)?in|plugged|eingesteckt|connect(ed|ion)?|park(ing)?start|checkin)(start)?{_WHEN}",
    f"{_OF}{_OF_DATE}{_FROM}{_OF}{_WHEN}(dato)?|(充电)?开始时间|開始日時",
    f"created{_WHEN}|timein|intime",
)
_DEPARTURE = (
    f"{_OF}{_OF_DATE}(departure|depart(s|ed)?|dep|leaves?|abfahrt|avreise|vertrek|salida){_WHEN}",
    f"(end)?{_OF}(plug(ged)?out|unplug(ged)?|(aus|ab)gesteckt|disconnect(ed|ion)?|checkout"
    f"|(connection|park|parking|plugin)(end|stop)){_WHEN}",
    f"{_OF}{_OF_DATE}{_UNTIL}{_OF}{_WHEN}(dato)?|(充电)?结束时间|終了日時",
    f"completed{_WHEN}|timeout|outtime",
)
_DAY = "(session|transaction|charge|charging|delivery|trading)?(date|day|datum|dato|fecha)"
_ENERGY = "(energy|energie|lenergie|energi|energia|el|electricity|充电量|电量)"
_GIVEN = (
    "(total|session|delivered|charged?|charging|consumed|consumption|consum|used|usage|provided"
    "|supplied|dispensed|added|transferred|amount|net|geladene?|consommee|consumida|cum|of)*"
)
_STATED = "(stated|requested|request|estimated|expected|planned|declared|scheduled|desired|user)"
_NEED = f"{_ENERGY}?(need|needed|needs|required|requirement|demand){_ENERGY}?"
_VEHICLE = (
    f"(vehicle|car|ev|truck|bus|van|fahrzeug|kjoretoy|vehicule|voertuig){_ID}?",
    "vin|(licen[sc]e|number)?plate|registration|kennzeichen",
    f"(user|driver|participant|customer){_ID}?",
    f"(idtag|rfid|rfidtag|tag|card|startcard|token){_ID}?",
)
_PRIORITY = _field("priority", "number", "prio|prioritat|prioritet|priorite")
_SOC = "(soc|stateofcharge|batterylevel|ladestand|ladezustand|akkustand|batteriniva)"
_TARGET = "(target|required|needed|desired|requested|goal|ziel|mal|doel|cible)"
_AT_END = f"(at|on)?({_UNTIL}|final|departure)"
_AT_START = f"(at|on)?({_FROM}|initial|arrival|plugin)"
_BOOKED = "(booked|scheduled|planned|timetabled?|expected)"
_TARGET_SOC = (f"{_TARGET}({_SOC}|charge)?|{_SOC}{_TARGET}",)
_CAPACITY = _field("capacity_kwh", "energy", "(battery|energy)?(capacity|kapazitat)|battery(size)?")
_ZONES = "(timezone|tz|zeitzone|tidssone|tijdzone|offset|utcoffset|tzoffset)"
_ZONE = _field("timezone", "zone", f"({_FROM}{_WHEN})?{_ZONES}")
_WEEKDAY = _field(
    "weekday", "weekday", "(week)?days?|days?ofweek|dow|wochentage?|tage?|ukedag|(week)?dag|jours?"
)

SESSIONS = (
    _field("arrival", "date", *_ARRIVAL, _DAY),
    _field("arrival_time", "clock", *_ARRIVAL, "time"),
    _field("departure", "date", *_DEPARTURE),
    _field("departure_time", "clock", *_DEPARTURE),
    _field(
        "duration",
        "duration",
        "(total|session|plugin|pluggedin|connect(ed|ion)|park(ing)?|dwell|stay)+(duration|time)?",
        "duration|dauer|duree|varighet|duur|duracion",
        "(charge|charging|lade)(duration|time|dauer|zeit)",
    ),
    _field(
        "energy_kwh",
        "energy",
        f"{_GIVEN}{_ENERGY}{_GIVEN}",
        f"{_GIVEN}|energiemenge|lademenge|verbrauch|forbruk|verbruik",
        f"{_NEED}|metertotal|volume|consommation|consumo|quantity",
    ),
    _field("meter_start", "energy", "(meter|energy)(reading|value)?start|start(meter|value)"),
    _field(
        "meter_stop", "energy", "(meter|energy)(reading|value)?(stop|end)|(stop|end)(meter|value)"
    ),
    _field(
        "max_kw",
        "power",
        "(max|maximum|maximal|rated|nominal)(charge|charging|charger)?(power|rate|leistung)?",
        "pmax|powermax|powernom|(charger|evse|station|connector|car)(max)?(power|rating)|powerrating|rating",
        "peakpower|power|(charge|charging)power|(lade)?leistung|puissance|effekt",
    ),
    _field(
        "session_id",
        "text",
        f"(charge|charging)?(session|transaction){_ID}?",
        f"(charging|plugin)?event{_ID}|chargingevent|(cdr|sdr|record|stay){_ID}",
        "id|objectid|uuid",
    ),
    _field(
        "evse_id",
        "text",
        f"(evse|space){_ID}?",
        f"(charger|chargepoint|chargingpoint|chargebox|cp|ladepunkt|laadpunt|borne){_ID}?",
        f"(charging|charge|lade)?station{_ID}?|wallbox|loadpoint|device{_ID}",
    ),
    _field("connector", "text", f"(connector|port|socket|outlet|plug){_ID}?"),
    _field("vehicle_id", "text", *_VEHICLE),
    _field("stated_departure", "date", f"{_STATED}(departure|end|leave){_WHEN}"),
    _field("stated_energy_kwh", "energy", f"{_STATED}{_ENERGY}?|{_ENERGY}{_STATED}"),
    _field("claimed", "flag"),
    _PRIORITY,
    _field("max_energy_kwh", "energy", "(max|maximum)energy|energymax"),
    _field("discharge_kw", "power", "(max)?(discharge|discharging|v2g)(power|rate|max)?"),
    _CAPACITY,
    _field("soc_percent", "percent", f"{_AT_START}{_SOC}|{_SOC}{_AT_START}", _SOC),
    _field("target_soc_percent", "percent", *_TARGET_SOC),
    _field("end_soc_percent", "percent", f"{_AT_END}{_SOC}|{_SOC}{_AT_END}"),
    _field("booked_arrival", "date", f"{_BOOKED}arrival{_WHEN}"),
    _field("booked_soc_percent", "percent", f"{_BOOKED}(arrival)?{_SOC}"),
    _field("stored_kwh", "energy", "(stored|initial|arrival)(energy|charge)?"),
    _field("min_stored_kwh", "energy", "min(imum)?stored(energy)?|reserve"),
    _field("efficiency", "percent"),
    _field("wear_per_kwh", "price", "wear(cost)?"),
    _field("power_limits", "text"),
    _ZONE,
    _field("departure_timezone", "zone", f"{_UNTIL}{_WHEN}{_ZONES}"),
)

SHIFTS = (
    _field("veh_op_day_id", "text"),
    _field("start_time", "clock"),
    _field("end_time", "clock"),
    _field("on_shift", "number"),
    _field("vmt", "number"),
)

ROSTER = (
    _field("vehicle_id", "text", *_VEHICLE, "id|name"),
    _field("date", "date", _DAY, "(service|operating|departure)?(date|day)|tag|dag|jour"),
    _WEEKDAY,
    _field(
        "departure",
        "stamp",
        *_DEPARTURE[:1],
        f"(ready|readyby|due|shiftstart|pullout){_WHEN}|time",
    ),
    _field("arrival", "stamp", *_ARRIVAL[:2], f"({_BOOKED}arrival|arrives|pullin|duein){_WHEN}"),
    _field("energy_kwh", "energy", f"{_STATED}?{_ENERGY}?", _NEED),
    _field("target_soc_percent", "percent", *_TARGET_SOC, f"(departure|min)?{_SOC}"),
    _PRIORITY,
    _field("cancelled", "flag", "cancell?ed|cancel|off"),
    _field("active", "flag", "runs|operates|enabled|inservice|aktiv"),
    _field("status", "text"),
)

FLEET = (
    _field("vehicle_id", "text", "id", *_VEHICLE[:1], f"(fleet|unit){_ID}|name", *_VEHICLE[1:2]),
    _field("type", "text", f"(vehicle|bus|fahrzeug)?(type?|model+e?|class|kind){_ID}?"),
    _field(
        "tags",
        "text",
        rf"(id|rfid|nfc|charge)?(tag|card|token|rfid|karte|brikke|pas|badge){_ID}?s?\d*",
        r"(mac|evcc)(address|adresse|id)?(es|s)?\d*|(autocharge|ema)(id)?",
    ),
    _CAPACITY,
    _field("target_soc_percent", "percent", *_TARGET_SOC),
)

_PERIOD = f"(intervall?|periode?|delivery|valid|slot|read(ing)?|zeitraum|and|de|{_WHEN[1:-2]})*"
_TIME = (
    f"{_PERIOD}({_FROM}|beginning|starts|ab|van|desde){_PERIOD}",
    f"(?=.){_WHEN}|mtu|period|interval|zeitstempel",
)
_END = f"{_PERIOD}({_UNTIL}|ends|tot|hasta){_PERIOD}"
_TIMING = (
    _field("time", "date", *_TIME, _DAY),
    _field("time_of_day", "clock", *_TIME, "timeofday|hours"),
    _field("end", "date", _END),
    _field("end_time", "clock", _END),
    _field("hour", "number", "hour(ofday|ending|beginning)?|he|stunde|heure|hora|uur"),
    _field("minute", "duration"),
    _field("period", "number", f"(settlement|trading)?(periode?|interval|slot){_ID}?|halfhour|sp"),
    _field("year", "number", "jahr|ar|jaar|annee"),
    _field("month", "number", "monat|maned|maand|mois"),
    _field("day", "number", "tag|dag|jour"),
    _field("length", "duration", "(interval|period)?(duration|length)|interval|resolution|dauer"),
    _field(
        "elapsed", "duration", "t|time|elapsed(time)?|offset|(from|since|after)(midnight|start)|"
    ),
    _WEEKDAY,
    _ZONE,
)
_POWER = (
    "(real|active|total|net|site|grid|building|mean|average|avg)*(power|load|demand|p|)",
    "(pv|solar)?(power|output|generation|production)?|consumption|usage|import|energy",
    "leistung|last|verbrauch|effekt|forbruk|puissance|(read|reading|meter)?value|wert|verdi|waarde|valeur",
)
_PRICE = (
    "(dayahead|spot|energy|electricity|total|unit)*(price|preis|pris|prix|prijs|precio)",
    "lmp|lbmp|rrp|tariff|rate|cost|.*price.*|value",
)
_SIGNAL = ("(target|reference|setpoint|reg[ad]?|regulation).*", *_POWER)
SERIES = {
    "power": (*_TIMING, Field("power_kw", "power", _POWER, is_level=True)),
    "price": (*_TIMING, Field("price_per_kwh", "price", _PRICE, is_level=True)),
    "signal": (*_TIMING, Field("signal", "power", _SIGNAL, is_level=True)),
}

NAMES = tuple(
    dict.fromkeys(
        each.name for table in (SESSIONS, ROSTER, FLEET, *SERIES.values()) for each in table
    )
)
"""What `--column` and `--unit` accept."""
