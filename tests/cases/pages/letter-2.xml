<?xml version="1.0" encoding="UTF-8"?>
<alto xmlns="http://www.loc.gov/standards/alto/ns-v4#">
  <Description>
    <sourceImageInformation><fileName>scan_002.jpg</fileName></sourceImageInformation>
  </Description>
  <Layout>
    <Page ID="p1" PHYSICAL_IMG_NR="1">
      <PrintSpace>
        <TextBlock ID="b1">
          <TextLine ID="l1">
            <String CONTENT="I"/><SP/><String CONTENT="am"/><SP/><String CONTENT="very"/><SP/>
            <String CONTENT="grate" SUBS_TYPE="HypPart1" SUBS_CONTENT="grateful"/><HYP CONTENT="-"/>
          </TextLine>
          <TextLine ID="l2"><String CONTENT="ful for the café"/></TextLine>
        </TextBlock>
      </PrintSpace>
    </Page>
  </Layout>
</alto>
