//! The words that are recognised in column headings, and `Words`, which searches a heading for
//! them.
//!
//! A list is one string of words in lower case and without accents, separated by spaces. A word
//! that ends in `*` is a stem, which may stand anywhere in a heading: `feucht*` matches
//! `Luftfeuchte`.
//!
//! If a word is missing here, the user is asked a question. A missing word never gives a wrong
//! number.

use crate::engine::Input;

pub type WordList = &'static str;

/// The usual names of each input. They must match a heading's whole name, without its spaces.
pub const NAMES: [(Input, WordList); 10] = [
    (
        Input::Temperature,
        "t ta temp temperature airtemp airtemperature gastemperature drybulb temperatur temperatura tair tdb",
    ),
    (
        Input::Pressure,
        "p press pressure abspressure absolutepressure totalpressure barometricpressure chamberpressure linepressure druck pression patm pabs",
    ),
    (
        Input::H2o2,
        "h2o2 h2o2concentration h2o2conc hydrogenperoxide peroxide vhp vh2o2 absoluteh2o2",
    ),
    (Input::Rh, "rh humidity relativehumidity relhumidity rf feuchte luftfeuchte humidite"),
    (Input::H2o, "h2o water h2oconcentration absolutehumidity"),
    (Input::DewPoint, "td tdp dewpoint dewpointtemperature taupunkt"),
    (Input::FrostPoint, "tf tdf frostpoint dewfrostpoint"),
    (Input::WetBulb, "tw twb wetbulb wetbulbtemperature"),
    (Input::Rs, "rs relativesaturation probers"),
    (Input::MixtureDewPoint, "mixturedewpoint tdh2oh2o2"),
];

pub const TEMPERATURE: WordList = "t ta temp tmp temperatur* lufttemp* airtc* celsius fahrenheit thermometer drybulb* 温度* 溫度* 온도* температур*";
pub const HUMIDITY: WordList = "rh hum humid humidity humidite humidade humedad umidita umidade feucht* vochtigheid* fukt* rf relhum 湿度* 濕度* 습도* влажност*";
pub const SATURATION: WordList = "rs sat saturation saturacion saturazione sattigung* 饱和*";
pub const PEROXIDE: WordList = "h2o2* h202* hpv vhp vphp perox* peroks* peross* 过氧化氢* 過氧化氫* 過酸化水素* 과산화수소* перекис* пероксид*";
pub const WATER: WordList = "h2o h20 water moisture ah wasser* wasserdampf eau agua";
pub const PRESSURE: WordList = "p pres press pressure pression pressione presion pressao bp baro barom barometer barometric atmospheric druck* luchtdruk vacuum 气压* 気圧* 压力* 圧力* давлени*";
pub const DEW: WordList =
    "dew dewpoint* dewpt td tdp dp dpt taupunkt* rosee rocio rugiada orvalho dauwpunt 露点* росы";
pub const FROST: WordList = "frost* tdf";
pub const WET: WordList = "wet wetbulb* twb feuchtkugel*";
pub const MIXTURE: WordList = "mix mixture mixed";

pub const SURFACE: WordList = "surface surf coldest coldspot* window wall glass oberfl* wand wandtemp* fenster* scheibe paroi fenetre vitre pared parete ventana superficie 表面* 壁*";
/// Objects that may be a cold surface. The heading may also mean only the gas near them.
pub const SOLID: WordList = "door floor ceiling roof shelf load cold skin panel plate tray vial glove steel pipe jacket housing flange contact tur boden porte";
pub const INSIDE: WordList = "chamber isolator enclosure process kammer* chambre isolateur camara";
pub const ELSEWHERE: WordList = "room ambient amb outdoor outside out external ext inlet supply exhaust outlet return duct lab operator safety leak raum* aussen* ausen* umgebung* abluft zuluft salle ambiante exterieur*";
pub const GAUGE: WordList = "overpressure* gauge gage uberdruck* ueberdruck* surpression";
/// A pressure that is reduced to sea level is not the total pressure at the probe.
pub const SEA_LEVEL: WordList = "sea sealevel* msl mslp slp qnh altimeter relative rel";
pub const DIFFERENCE: WordList = "diff differen* dp δp δ* ∆* delta drop filter hepa";

/// With these words, an amount of peroxide is not a measurement of the gas.
pub const UNMEASURED: WordList =
    "injected dosed theoretical calculated calc nominal expected model zero baseline span";
pub const CONCENTRATION: WordList = "conc concentration konz* sterilant ppm";
/// Setpoints, limits and statuses of a quantity, which are not measurements of it.
pub const SETTING: WordList = "set setpoint* sp target limit alarm threshold soll* consigne status flag quality offset error tolerance uncertainty";
/// Figures that are calculated from a quantity.
pub const STATISTIC: WordList = "min max minimum maximum peak margin dev std stdev stddev sd rate trend change dose exposure twa stel diff delta δ* ∆*";
pub const OTHER_TEMPERATURE: WordList =
    "index chill windchill humidex wbgt mkt kinetic globe feels apparent thw thsw twl";
pub const OTHER_PRESSURE: WordList =
    "vapor vapour vpd deficit pw ph pws phs pms partial saturation steam compressed tendency";
/// Machines, and what is in them.
pub const EQUIPMENT: WordList = "vaporiz* vaporis* evaporat* verdampf* heater heating heizung* hotplate nozzle injector generator cpu gpu soc mcu pcb board chip \
    electronics battery batt batterie cavity etalon laser lamp das warmbox motor pump compressor blower fan catalyst catalytic dryer desiccant \
    boiler chiller coolant oil tank bottle reservoir liquid solution soil ptemp* junction cjc";
pub const OTHER_GAS: WordList = "co2* c02 carbon* kohlen* dioxide monoxide co o2 oxygen sauerstoff* o3 ozone ozon no no2 nox n2o n2 nitrogen nitric so2 h2s nh3 ammonia \
    ch4 methane voc vocs tvoc hcho formaldehyde eto ethylene ethanol ipa alcohol acetone chlorine cl2 clo2 paa peracetic helium argon radon pm dust particle* \
    particulate* tds salinity 二氧化碳* 二酸化炭素*";
pub const OTHER: WordList = "time timestamp date datetime day hour hours minute minutes second seconds sec secs year month week elapsed duration epoch unix utc gmt jd julian \
    zeit* datum heure fecha hora tempo 时间* 時間* 時刻* 日期* 日時* uptime runtime \
    index idx row record rec seq sequence scan count counter counts serial sn address table \
    batch lot charge run cycle phase step state mode code event marker recipe program version firmware checksum crc user \
    note notes comment remark valve damper switch relay button host coupler eof stopped started \
    voltage volt volts vbat vbatt vcc vdd current power energy watt duty frequency freq rssi snr lqi wifi memory disk storage free usage \
    flow airflow flowrate velocity speed rpm wind gust direction heading rain rainfall precipitation solar radiation irradiance uv uvi light lux illuminance luminosity \
    noise sound vibration shock acceleration motion occupancy weight mass scale balance volume consumption injection intensity strength resistance score heap \
    latitude longitude lat lon altitude elevation height distance ph conductivity aqi iaq vitality health enthalpy density mixing ratio";
/// These words mark a counter or a label, as in `No.`. With a sensor or a number they do not, as in
/// `Sensor No 3` or `Position 5`.
pub const LABEL: WordList =
    "id no nr num number n line sample samples unit result position stage output";
pub const SENSOR: WordList = "sensor probe ch channel kanal input ai tc value";
/// A column with one of these words is irrelevant if it is in percent. Without a unit it could be
/// anything.
pub const EXTENT: WordList = "level load door position";
/// Units that no input has, without spaces.
pub const OTHER_UNITS: WordList = "s sec ms min h hr d hh:mm hh:mm:ss m mm cm km ft in g kg mg lb ml m/s km/h mph fpm ft/min kt kn knots m3/h m3/min m3/s l/min l/h lpm slpm sccm cfm \
    g/min g/h ml/min ml/h kg/h mm/h rpm hz khz w kw kwh wh mah ohm lux lx w/m2 db dba dbm deg ° g/kg gr/lb kj/kg btu/lb kg/m3 lb/ft3 µs/cm us/cm bq/m3 \
    inh2o inwc mmh2o mmwc ppm·min ppm*min ppmmin counts count pcs cfu kb mb gb";

/// A heading that is split into words, in lower case and without accents.
pub struct Words {
    words: Vec<String>,
    /// All the words, with nothing between them.
    pub joined: String,
}

impl Words {
    pub fn of(text: &str) -> Self {
        let mut spaced = String::new();
        let mut last = ' ';
        for character in text.chars() {
            // A capital after a small letter starts a word, as in `AirTemp`. But `rH` is one word.
            if last.is_lowercase()
                && character.is_uppercase()
                && !spaced.ends_with(" r")
                && spaced != "r"
            {
                spaced.push(' ');
            }
            spaced.extend(character.to_lowercase().map(unaccented));
            last = character;
        }
        let words = spaced
            .split(|c: char| !c.is_alphanumeric() && c != '∆')
            .filter(|word| !word.is_empty());
        let words: Vec<String> = words.map(String::from).collect();
        Self { joined: words.concat(), words }
    }

    /// Each word as it is, and then without any digits at its end, so that `temp2` matches `temp`.
    fn forms(&self) -> impl Iterator<Item = &str> {
        let bare =
            self.words.iter().map(|word| word.trim_end_matches(|c: char| c.is_ascii_digit()));
        self.words.iter().map(String::as_str).chain(bare)
    }

    pub fn find(&self, list: WordList) -> Option<&'static str> {
        list.split_whitespace().find(|entry| match entry.strip_suffix('*') {
            Some(stem) => self.joined.contains(stem),
            None => self.joined == *entry || self.forms().any(|word| word == *entry),
        })
    }

    pub fn has(&self, list: WordList) -> bool {
        self.find(list).is_some()
    }

    /// Whether the text mentions peroxide. The name `peroxd` does not count.
    pub fn name_peroxide(text: &str) -> bool {
        Self::of(&text.replace("peroxd", "")).has(PEROXIDE)
    }

    /// Whether the last word is a unit that no input has, as in `uptime_ms`. A single letter does
    /// not count, because it is more often a sensor's name.
    pub fn ends_in_other_unit(&self) -> bool {
        let last = self
            .words
            .iter()
            .skip(1)
            .last()
            .filter(|word| word.len() > 1 && *word != "in" && *word != "mg");
        last.is_some_and(|last| {
            OTHER_UNITS.split_whitespace().any(|unit| unit == last && unit != "deg")
        })
    }

    pub fn ends_in_number(&self) -> bool {
        self.joined.ends_with(|c: char| c.is_ascii_digit())
    }

    /// Whether a word of the heading could be a misspelling of one in the list.
    pub fn resembles(&self, list: WordList) -> bool {
        let entries = list.split_whitespace().map(|entry| entry.trim_end_matches('*'));
        entries.filter(|entry| entry.len() >= 4 && entry.is_ascii()).any(|entry| {
            let max_edits = if entry.len() >= 8 { 2 } else { 1 };
            let is_near =
                |word: &&str| word.len() >= 3 && word.len().abs_diff(entry.len()) <= max_edits;
            self.forms().filter(is_near).any(|word| strsim::osa_distance(word, entry) <= max_edits)
        })
    }
}

fn unaccented(character: char) -> char {
    let groups = [
        ('a', "àáâãäå"),
        ('e', "èéêë"),
        ('i', "ìíîï"),
        ('o', "òóôõöø"),
        ('u', "ùúûü"),
        ('c', "ç"),
        ('n', "ñ"),
        ('s', "ß"),
        ('2', "₂²"),
    ];
    groups
        .iter()
        .find(|(_, accented)| accented.contains(character))
        .map_or(character, |&(plain, _)| plain)
}
