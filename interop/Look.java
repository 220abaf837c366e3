import ij.IJ;
import ij.ImagePlus;
import ij.io.Opener;
import ij.measure.Calibration;
import ij.process.ColorProcessor;
import ij.process.ImageProcessor;
import java.io.OutputStream;
import java.nio.ByteBuffer;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.stream.Collectors;
import loci.common.DebugTools;
import loci.formats.ChannelSeparator;
import loci.formats.FormatTools;
import loci.formats.IFormatReader;
import loci.formats.MetadataTools;
import loci.formats.meta.IMetadata;
import ome.units.UNITS;
import ome.units.quantity.Length;

/**
 * What ImageJ and Bio-Formats see in files: java Look.java FOLDER.
 *
 * <p>FOLDER/files.txt has a path on each line. For line N, each program leaves N.PROGRAM.json with a list of
 * series, or with its complaint as a string, and N.PROGRAM.SERIES.raw with the planes in the order T, Z, C.
 */
public class Look {
    interface Program {
        List<String> series(String path, String stem) throws Exception;
    }

    public static void main(String[] arguments) throws Exception {
        DebugTools.setRootLevel("OFF");
        List<String> paths = Files.readAllLines(Path.of(arguments[0], "files.txt"));
        for (int line = 0; line < paths.size(); line++) {
            String stem = Path.of(arguments[0], String.valueOf(line)).toString();
            look(Look::imageJ, paths.get(line), stem + ".ImageJ");
            look(Look::bioFormats, paths.get(line), stem + ".Bio-Formats");
        }
        System.exit(0);
    }

    static void look(Program program, String path, String stem) throws Exception {
        String seen;
        try {
            seen = program.series(path, stem).toString();
        } catch (Exception | OutOfMemoryError error) {
            seen = quoted(error.toString());
        }
        Files.writeString(Path.of(stem + ".json"), seen);
    }

    static List<String> imageJ(String path, String stem) throws Exception {
        IJ.redirectErrorMessages(true);
        ImagePlus image = new Opener().openImage(path);
        if (image == null) throw new Exception("not opened: " + IJ.getErrorMessage());
        Calibration scale = image.getCalibration();
        int depth = image.getBitDepth(), samples = depth == 24 ? 3 : 1;
        try (OutputStream out = Files.newOutputStream(Path.of(stem + ".0.raw"))) {
            for (int plane = 1; plane <= image.getStackSize(); plane++) {
                write(out, image.getStack().getProcessor(plane), scale.isSigned16Bit());
            }
        }
        String type = depth == 32 ? ">f4" : depth != 16 ? "u1" : scale.isSigned16Bit() ? ">i2" : ">u2";
        int[] shape = {
            image.getNFrames(), image.getNSlices(), image.getNChannels() * samples, image.getHeight(), image.getWidth()
        };
        double microns = switch (scale.getUnit()) {
            case "\u00b5m", "micron" -> 1;
            case "nm" -> 1e-3;
            case "mm" -> 1e3;
            case "cm" -> 1e4;
            case "inch" -> 25400;
            default -> 0;
        };
        double[] steps = {scale.pixelWidth * microns, scale.pixelHeight * microns, scale.pixelDepth * microns};
        return List.of(described(type, shape, 1, steps, List.of(), "", null));
    }

    static void write(OutputStream out, ImageProcessor plane, boolean signed) throws Exception {
        Object pixels = plane.getPixels();
        if (plane instanceof ColorProcessor colours) {
            for (int sample = 1; sample <= 3; sample++) out.write(colours.getChannel(sample));
        } else if (pixels instanceof short[] values) {
            ByteBuffer bytes = ByteBuffer.allocate(2 * values.length);
            for (short value : values) bytes.putShort((short) (signed ? value - 32768 : value));
            out.write(bytes.array());
        } else if (pixels instanceof float[] values) {
            ByteBuffer bytes = ByteBuffer.allocate(4 * values.length);
            bytes.asFloatBuffer().put(values);
            out.write(bytes.array());
        } else {
            out.write((byte[]) pixels);
        }
    }

    static final IFormatReader READER = new ChannelSeparator();

    static List<String> bioFormats(String path, String stem) throws Exception {
        List<String> found = new ArrayList<>();
        IMetadata meta = MetadataTools.createOMEXMLMetadata();
        try (IFormatReader reader = READER) {
            reader.setFlattenedResolutions(false);
            reader.setMetadataStore(meta);
            reader.setId(path);
            for (int series = 0; series < reader.getSeriesCount(); series++) {
                reader.setSeries(series);
                found.add(series(reader, meta, Path.of(stem + "." + series + ".raw")));
            }
        }
        return found;
    }

    static String series(IFormatReader reader, IMetadata meta, Path raw) throws Exception {
        int[] shape = {reader.getSizeT(), reader.getSizeZ(), reader.getSizeC(), reader.getSizeY(), reader.getSizeX()};
        try (OutputStream out = Files.newOutputStream(raw)) {
            for (int t = 0; t < shape[0]; t++)
                for (int z = 0; z < shape[1]; z++)
                    for (int c = 0; c < shape[2]; c++) out.write(reader.openBytes(reader.getIndex(z, c, t)));
        }
        int series = reader.getSeries(), levels = reader.getResolutionCount(), pixel = reader.getPixelType();
        reader.setResolution(levels - 1);
        reader.openBytes(0);
        String kind = FormatTools.isFloatingPoint(pixel) ? "f" : FormatTools.isSigned(pixel) ? "i" : "u";
        String type = (reader.isLittleEndian() ? "<" : ">") + kind + FormatTools.getBytesPerPixel(pixel);
        double[] steps = {
            microns(meta.getPixelsPhysicalSizeX(series)),
            microns(meta.getPixelsPhysicalSizeY(series)),
            microns(meta.getPixelsPhysicalSizeZ(series))
        };
        List<String> channels = new ArrayList<>();
        for (int c = 0; c < meta.getChannelCount(series); c++) channels.add(meta.getChannelName(series, c));
        boolean hasObjective = meta.getInstrumentCount() > 0 && meta.getObjectiveCount(0) > 0;
        Double power = hasObjective ? meta.getObjectiveNominalMagnification(0, 0) : null;
        return described(type, shape, levels, steps, channels, meta.getImageName(series), power);
    }

    static double microns(Length length) {
        Number value = length == null ? null : length.value(UNITS.MICROMETER);
        return value == null ? 0 : value.doubleValue();
    }

    static String described(
            String type, int[] shape, int levels, double[] steps, List<String> channels, String name, Double power) {
        return String.format(
                "{\"dtype\": \"%s\", \"shape\": %s, \"levels\": %s, \"microns\": %s, \"channels\": %s,"
                        + " \"name\": %s, \"magnification\": %s}",
                type,
                java.util.Arrays.toString(shape),
                levels,
                java.util.Arrays.toString(steps),
                channels.stream().map(Look::quoted).toList(),
                quoted(name),
                power);
    }

    static String quoted(String text) {
        return (text == null ? "" : text)
                .chars()
                .mapToObj(letter -> String.format("\\u%04x", letter))
                .collect(Collectors.joining("", "\"", "\""));
    }
}
