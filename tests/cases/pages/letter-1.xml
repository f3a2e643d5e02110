<?xml version="1.0" encoding="UTF-8"?>
<PcGts xmlns="http://schema.primaresearch.org/PAGE/gts/pagecontent/2019-07-15">
  <Page imageFilename="scans/scan_001.jpg" imageWidth="900" imageHeight="1200">
    <ReadingOrder>
      <OrderedGroup id="order">
        <RegionRefIndexed index="10" regionRef="r1"/>
        <RegionRefIndexed index="2" regionRef="heading"/>
      </OrderedGroup>
    </ReadingOrder>
    <TextRegion id="margin">
      <TextEquiv><Unicode>a note</Unicode></TextEquiv>
    </TextRegion>
    <TextRegion id="r1">
      <TextLine id="r1l1">
        <TextEquiv index="2"><Unicode>My clear Sin,</Unicode></TextEquiv>
        <TextEquiv index="1"><Unicode>My dear Sir,</Unicode></TextEquiv>
      </TextLine>
      <TextLine id="r1l2">
        <Word id="w1"><TextEquiv><Unicode>the</Unicode></TextEquiv></Word>
        <TextEquiv><Unicode>the ferns &amp; &lt;seeds&gt; came</Unicode></TextEquiv>
      </TextLine>
      <TextLine id="r1l3">
        <Word id="w2"><TextEquiv><Unicode>to-day</Unicode></TextEquiv></Word>
      </TextLine>
      <TextLine id="r1l4"/>
      <TextEquiv><Unicode>My dear Sir,
the ferns &amp; &lt;seeds&gt; came
to-day</Unicode></TextEquiv>
    </TextRegion>
    <TextRegion id="heading">
      <TextLine id="l1"><TextEquiv><Unicode>Kew, May 3rd</Unicode></TextEquiv></TextLine>
    </TextRegion>
  </Page>
</PcGts>
