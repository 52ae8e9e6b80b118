<!-- Beam's Flink runner, which holds the job server. Flink's own jars come from PyPI. -->
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>submod</groupId>
  <artifactId>job-server</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.beam</groupId>
      <artifactId>beam-runners-flink-1.20</artifactId>
      <version>2.77.0</version>
      <exclusions>
        <exclusion><groupId>org.apache.flink</groupId><artifactId>*</artifactId></exclusion>
      </exclusions>
    </dependency>
  </dependencies>
</project>
