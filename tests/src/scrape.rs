//! A page of Prometheus metrics.

pub struct Scrape {
    pub text: String,
}

impl Scrape {
    /// Each series, as in `name{label="value"}`, with its value.
    pub fn samples(&self) -> impl Iterator<Item = (&str, f64)> {
        let samples = self.text.lines().filter(|line| !line.starts_with('#'));
        samples
            .map(|line| line.rsplit_once(' ').unwrap())
            .map(|(series, value)| (series, value.parse().unwrap()))
    }

    /// The value of the one series of this metric that has these labels, and perhaps others.
    #[track_caller]
    pub fn find(&self, metric: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let has_labels = |series: &str| {
            labels
                .iter()
                .all(|(name, value)| series.contains(&format!("{name}={value:?}")))
        };
        let mut found = self
            .samples()
            .filter(|(series, _)| series.split('{').next() == Some(metric) && has_labels(series));
        let (first, second) = (found.next(), found.next());
        assert_eq!(second, None, "{first:?} is not the only one");
        first.map(|(_, value)| value)
    }

    /// The same, of a series that must be there.
    #[track_caller]
    pub fn get(&self, metric: &str, labels: &[(&str, &str)]) -> f64 {
        let Some(value) = self.find(metric, labels) else {
            panic!("no {metric} with {labels:?} in\n{}", self.text)
        };
        value
    }

    /// The name and the type of each metric.
    pub fn families(&self) -> impl Iterator<Item = (&str, &str)> {
        self.text
            .lines()
            .filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '))
    }
}
