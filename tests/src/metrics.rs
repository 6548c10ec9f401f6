//! Reading values out of a Prometheus text page.

/// The sum of the series that have the name and at least the labels of `selector`, such as
/// `pool_connections{state="idle"}`. `None` if the page has no series of that name at all.
pub fn sum(page: &str, selector: &str) -> Option<f64> {
    let (name, wanted) = split_series(selector);
    let mut total = None;
    for (series, value) in page.lines().filter_map(|line| line.rsplit_once(' ')) {
        let (found, labels) = split_series(series);
        if found == name {
            let total = total.get_or_insert(0.0);
            if wanted.iter().all(|label| labels.contains(label)) {
                *total += value.parse::<f64>().ok()?;
            }
        }
    }
    total
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    let (name, labels) = series.split_once('{').unwrap_or((series, ""));
    let labels = labels.trim_end_matches(['}', '"']).split("\",");
    (name, labels.map(str::trim).filter(|label| !label.is_empty()).collect())
}

#[cfg(test)]
mod tests {
    use super::sum;

    #[test]
    fn a_selector_sums_the_series_that_it_matches() {
        let page = "# TYPE pool gauge\n\
                    pool{replica=\"a\",state=\"idle\"} 2\n\
                    pool{replica=\"ab\",state=\"idle\"} 3\n\
                    pool{replica=\"a\",state=\"leased\"} 7\n\
                    pool_waits 11\n";
        assert_eq!(sum(page, "pool"), Some(12.0));
        assert_eq!(sum(page, r#"pool{state="idle"}"#), Some(5.0));
        assert_eq!(sum(page, r#"pool{state="idle", replica="a"}"#), Some(2.0));
        assert_eq!(sum(page, r#"pool{state="pinned"}"#), Some(0.0));
        assert_eq!(sum(page, "pool_waits"), Some(11.0));
        assert_eq!(sum(page, "poo"), None);
    }
}
