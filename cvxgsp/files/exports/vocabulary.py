"""The words of headings and flags, by what they mean. They are in lower case, without accents.

The languages are English, German, French, Spanish, Italian, Dutch, Portuguese, Polish and the
Nordic ones. A compound such as Zählerstand is understood from its parts.
"""

HEADING_WORDS = {
    "time": """time timestamp datetime stamp snapshot ts zeit uhrzeit zeitstempel zeitpunkt
        zeitraum horodate horodatage temps tiempo orario tijd tijdstip czas tid tidpunkt
        tidspunkt klockslag aika ajankohta""",
    "date": "date datum fecha data dato pvm paivamaara",
    "year": "year jahr annee ano anno jaar rok ar vuosi",
    "month": "month monat mois mes mese maand miesiac manad maaned kuukausi",
    "day": "day tag jour dia giorno dag dzien paiva",
    "hour": "hour hr stunde heure hora ora uur godzina timme tunti",
    "minute": "minute minuto minuut minuta minut",
    "second": "second sekunde seconde segundo",
    "period": """period interval slot periode intervall intervalle periodo intervalo intervallo
        okres viertelstunde kwartier""",
    "zone": "zone timezone tz offset zeitzone fuseau tijdzone",
    "start": """start starting starts from begin beginning von ab beginn anfang debut inicio
        desde inizio dal dalle van vanaf od fran fra alku""",
    "end": """end ending ends to until bis ende fin hasta fine alle tot eind einde fim ate till
        til slut slutt koniec loppu""",
    "meter": """meter serial mpan mprn mpxn nmi ean pod cups prm pdl ppe cpe malo melo gsrn
        lclid device site customer household zahler zaehler zahlpunkt zaehlpunkt messpunkt
        messstelle messlokation marktlokation anlage compteur contador contatore matricola
        aansluiting licznik matare matpunkt anlaggning maler malepunkt maalepunkt kayttopaikka
        mittari metering""",
    "id": """id name no nr number code identifier nummer identifiant numero codigo codice
        bezeichnung""",
    "value": """value values reading energy power quantity amount volume demand load wert werte
        messwert menge energie leistung arbeit lastgang valeur puissance valor energia potencia
        valore potenza waarde vermogen wartosc moc varde verdi vaerdi mangd maengde effekt
        energi arvo maara lectura lettura leitura lieferung abgabe""",
    "counter": """counter cumulative cumulated cum accumulated totaliser totalizer odometer
        zahlerstand zaehlerstand stand kumuliert meterstand tellerstand acumulado cumul
        cumulativo matarstallning malerstand lukema""",
    "consumption": """consumption consumed usage used verbrauch consommation cons consumo
        consumida verbruik zuzycie forbrukning forbruk forbrug kulutus""",
    "generation": """generation generated production produced prod erzeugung produktion
        generacion produccion produzione producao productie opwek produkcja produksjon tuotanto""",
    "import": """import imported imports delivered forward bezug bezogen entnahme soutirage
        soutiree importada importacion entrante prelievo prelevata afname levering pobor
        pobrana uttag""",
    "export": """export exported exports received reverse einspeisung eingespeist
        rucklieferung ruckspeisung uberschuss injection injectee exportada exportacion saliente
        vertida vertido excedente excedentes inyeccion immissione immessa injectie
        teruglevering injecao oddanie oddana inmatning eksport surplus""",
    "net": "net netto saldo neto nette zbilansowana",
    "reactive": "reactive blind reactiva reattiva reactief reativa bierna reaktiv",
    "tariff": """tariff tarif tarief rate ht nt hp hc night nacht nuit peak offpeak piek
        normaal t1 t2 t3 t4 f1 f2 f3 l1 l2 l3""",
    "unit": """unit units uom einheit masseinheit unite unidad unita eenheid unidade jednostka
        enhet enhed yksikko""",
    "multiplier": """multiplier factor ratio scale scaling constant faktor multiplikator
        konstante facteur multiplicateur multiplicador moltiplicatore costante constante
        vermenigvuldiger mnoznik kerroin
        verhaltnis""",
    "exponent": "exponent",
    "direction": """direction flow richtung energierichtung sens sentido direccion direzione
        verso richting kierunek riktning retning suunta""",
    "channel": """channel register obis type suffix kanal kennzahl typ art canal registre
        registro canale tipo kanaal metier grandeur magnitud grandezza""",
    "quality": """quality status flag flags validity validation qualitat qualitaet gute qualite
        statut etat nature calidad estado metodo obtencion qualita stato kwaliteit validatie
        qualidade jakosc kvalitet laatu""",
    "valid": "valid gultig valide valido geldig",
    "invalid": "invalid error bad fault faulty missing fehler ungultig erreur fout",
    "estimated": "estimated estimate substituted ersatzwert geschatzt estimado stimato geschat",
    # These say nothing by themselves.
    "": """read measured measurement measure method mean average avg total sum active real
        electric electricity grid solar pv local utc gmt cet cest mez mesz iso settlement point
        ct vt pt in of at per and the is half hourly hh wirk netz mess ablese wandler strom
        mittlere gesamt summe zahl de du la le del di da pas moyenne releve mesure indice
        activa attiva actieve medida misura punto punt meet elektriciteit elektra el odczytu""",
}

# Pairs of headings for import and export, of which one may mean either when it stands alone.
OPPOSITES = (
    ("ae", "as"),
    ("ai", "ae"),
    ("bezug", "lieferung"),
    ("bezug", "abgabe"),
    ("lieferung", "einspeisung"),
    ("usage", "return"),
    ("purchased", "sold"),
    ("bought", "sold"),
    ("købt", "solgt"),
    ("osto", "myynti"),
    ("inductive", "capacitive"),
    ("induktiv", "kapazitiv"),
    ("lag", "lead"),
    ("in", "out"),
    ("del", "rec"),
    ("i", "e"),
    ("d", "r"),
)
# Beside a direction, these name a tariff and not a time.
TARIFFS_OF_A_DIRECTION = {"day", "tag", "jour", "dag", "dal", "low", "high", "laag", "hoog"}
PHRASES = {
    "feed in": "export",
    "to grid": "export",
    "from grid": "import",
    "net register": "net counter",
    "heures pleines": "hp",
    "heures creuses": "hc",
    # The Dutch net is the grid.
    "teruglevering aan het net": "export",
    "teruglevering aan net": "export",
    "teruglevering net": "export",
    "injectie net": "export",
    "off peak": "offpeak",
    "power of ten": "exponent",
}

# Flags of quality. Letters that utilities use in opposite ways, such as F, are not among them.
FLAG_WORDS = {
    "good": """ok good valid validated actual real measured metered normal final true verified
        read a r w g gut gultig wahr gemessen reel reelle mesure valide valido reale effettivo
        rilevato gevalideerd uitgelezen gemeten geldig malt uppmatt godkand l1 192 220""",
    "estimated": """estimated estimate est substituted substitute interpolated provisional e s
        ersatzwert ersatz geschatzt vorlaufig estime estimee estimado estimada stimato stimata
        geschat voorlopig estimert estimeret beraknad szacowany l2 l3 67""",
    "bad": """bad invalid error err fault faulty fail failed failure missing null void rejected
        corrupt suspect suspicious questionable implausible unreliable unusable nok ungultig
        ungueltig fehler fehlerhaft fehlend fehlt gestort gestoert storung unplausibel invalide
        manquant manquante erreur errone absent invalido invalida erroneo erronea errato
        mancante ongeldig fout foutief ontbrekend ontbreekt bledny brak ogiltig saknas ugyldig
        mangler puuttuu""",
}
NEGATIONS = {"not", "no", "non", "nicht", "kein", "keine", "niet", "geen", "pas", "sin", "nao"}
# A negation makes these into the flag of a bad reading, as in "not valid" or "no data".
DENIABLE = """ok valid good gultig valide valido geldig data value reading wert daten gegevens
    available plausible plausibel"""
YES = {"1", "true", "yes", "y", "x", "ja", "wahr", "oui", "si"}
NO = {"0", "false", "no", "n", "nein", "falsch", "non", "nee"}
