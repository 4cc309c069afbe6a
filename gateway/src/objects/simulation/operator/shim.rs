impl crate::objects::Store {
    pub(crate) async fn cancel_repacks(&self, _: &[String]) -> Result<(), crate::objects::UpkeepError> {
        Ok(())
    }
}
